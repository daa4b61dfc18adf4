# `make demo` and `make test` work on a fresh clone: each makes its environments first.
# To choose the interpreter of a new environment: make env PYTHON=/path/to/python3.13

VENV := .venv
BIN := $(CURDIR)/$(VENV)/bin
STAMP := $(VENV)/installed.stamp

# PETSc's number type is fixed when it is built, so complex numbers need a second environment.
COMPLEX_VENV := .venv-complex
COMPLEX_BIN := $(CURDIR)/$(COMPLEX_VENV)/bin
COMPLEX_STAMP := $(COMPLEX_VENV)/installed.stamp

# The environment's mpiexec must win over a system one: it belongs to the wheels' MPI library.
export PATH := $(BIN):$(PATH)

# Each run of the tests keeps its report, so that a failure which a rerun cures can be followed up.
report = --junitxml="test-reports/$(1)-$$(date +%Y%m%d-%H%M%S).xml" -o junit_logging=all \
    -o junit_log_passing_tests=false

.PHONY: env env-complex demo lint test test-real test-complex test-conda bench docs clean

env: $(STAMP)

env-complex: $(COMPLEX_STAMP)

$(STAMP): pyproject.toml constraints.txt
	@if ! "$(BIN)/python" -m pip --version >/dev/null 2>&1; then \
	    python=$$(PYTHON="$(PYTHON)" sh .ci/find_python.sh) && \
	    echo "Making $(VENV) with $$python" && \
	    "$$python" -m venv $(VENV); \
	fi
	"$(BIN)/python" -m pip install --quiet -c constraints.txt -e ".[fenicsx,demos,dev]"
	@touch $@

# It has no linters, no tools for the manual and no pip of its own.
$(COMPLEX_STAMP): $(STAMP)
	"$(BIN)/python" -m venv --without-pip $(COMPLEX_VENV)
	"$(BIN)/python" -m pip --python "$(COMPLEX_BIN)/python" install --quiet --no-compile \
	    -c constraints.txt -e ".[fenicsx-complex]" hypothesis matplotlib pytest \
	    pytest-xdist
	@touch $@

demo: env
	"$(BIN)/python" demos/demo_quickstart.py

test: lint test-real test-complex

lint: env
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy" dolfinx_slod _dolfinx_slod_command.py
	"$(BIN)/lint-imports"

test-real: env
	"$(BIN)/python" -m pytest -n 2 --dist worksteal $(call report,real)

# Only the files that use the marker are collected: others import what this environment lacks.
test-complex: env-complex
	PATH="$(COMPLEX_BIN):$$PATH" "$(COMPLEX_BIN)/python" -m pytest -n 2 -m complex_build \
	    $(call report,complex) \
	    $$(grep -rl --include='test_*.py' complex_build tests)

# The tests on conda-forge's DOLFINx, in each supported version. It needs micromamba.
CONDA_VERSIONS := 0.11 0.10
CONDA_ROOT := $(CURDIR)/.venv-conda
CONDA_TESTS := -n 2 --dist worksteal --ignore tests/test_manual.py

test-conda:
	for version in $(CONDA_VERSIONS); do \
	    run="micromamba run -p $(CONDA_ROOT)-$$version"; \
	    [ -d "$(CONDA_ROOT)-$$version" ] || micromamba create --yes --quiet \
	        -p "$(CONDA_ROOT)-$$version" -f environment.yml "fenics-dolfinx=$$version" || exit 1; \
	    $$run python -m pip install --quiet --no-deps -e . && \
	    $$run python -m pytest $(CONDA_TESTS) || exit 1; \
	done

bench: env
	"$(BIN)/python" -m pip install --quiet -c constraints.txt -e ".[bench]"
	"$(BIN)/python" benchmarks/compare.py

docs: env env-complex
	NO_MKDOCS_2_WARNING=1 "$(BIN)/mkdocs" build --strict

# Keeps the environments, which are slow to make. Delete them to start afresh.
clean:
	rm -rf build dist site output test-reports *.egg-info .cache .hypothesis .mypy_cache .pytest_cache .ruff_cache
	find . -path './.venv*' -prune -o -name __pycache__ -type d -prune -exec rm -rf {} +
