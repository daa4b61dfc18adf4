#!/usr/bin/env bash
# Install the last commit as a user would: outside the checkout, in new environments, and without
# constraints.txt. Needs git, a C compiler and a package index.
#
#   docker/check_installs.sh
#
# PYTHON  the interpreter of the environments (default: the one that `make env` would choose)
set -euo pipefail
cd "$(dirname "$0")/.."

repository=$PWD
python=$(sh .ci/find_python.sh)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH PIP_CONSTRAINT
step() { printf '\n== %s\n' "$1"; }
fail() { echo "$1" >&2; exit 1; }
install() { "$1/bin/python" -m pip install --quiet --no-compile "$2"; }

# Each environment has its own empty cache, so that it compiles the kernel from its own files.
run_example() {
    XDG_CACHE_HOME=$scratch/$1/cache "$1/bin/python" example.py
    compgen -G "$1/cache/dolfinx_slod/*.so" >/dev/null || fail "The kernel is not in the cache."
    "$1/bin/python" -m pip freeze | grep -iE '^(dolfinx-solver|h5py|numpy|scipy)' | xargs
}

step "Build a wheel with $("$python" --version)"
git clone --quiet "$repository" source
"$python" -m venv from-wheel
from-wheel/bin/python -m pip wheel --quiet --no-deps --wheel-dir dist ./source
wheel=$(echo "$scratch"/dist/*.whl)
contents=$("$python" -m zipfile --list "$wheel")
for file in $(git -C source ls-files dolfinx_slod demos); do
    grep -q "^dolfinx_slod/${file#dolfinx_slod/} " <<<"$contents" || fail "The wheel lacks $file."
done

# The README's first Python block, and then a round trip through a file.
awk '/^```python/ { inside = 1; next } inside && /^```/ { exit } inside' source/README.md >example.py
cat >>example.py <<'PYTHON'

import sys

assert slod.__file__.startswith(sys.prefix), f"{slod.__file__} is not the installed package."
problem.space.save("space.h5")
again = slod.SLODSpace.load("space.h5", a, bcs=[bc]).solve(L)
assert np.allclose(again.x.array, uh.x.array), "The loaded space gives another solution."
print("Saved and loaded.")
PYTHON
rm -rf source

step "Without DOLFINx, the import says how to get it"
install from-wheel "$wheel"
if message=$(from-wheel/bin/python -c "import dolfinx_slod" 2>&1); then
    fail "The import succeeded without DOLFINx."
fi
grep '^ImportError: .*fenicsx.*conda' <<<"$message" || fail "$message"

step "From the wheel, with the extra"
install from-wheel "${wheel}[fenicsx]"
run_example from-wheel

step "The command, and a copied demo"
from-wheel/bin/dolfinx-slod info
install from-wheel "${wheel}[demos]"
from-wheel/bin/dolfinx-slod demo quickstart --copy
from-wheel/bin/python demo_quickstart.py --cells 128

step "From a git URL, with the extra"
"$python" -m venv from-git
# Older versions of pip, such as that of Python 3.12.1, refuse a file URL without a host.
install from-git "dolfinx-slod[fenicsx] @ git+file://localhost$repository"
run_example from-git

step "The installs work"
