# The quick checks of `make lint`, before each commit. They use the tools in .venv, so that their
# versions stand in constraints.txt alone.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types: [python]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy dolfinx_slod
        language: system
        files: ^dolfinx_slod/
        pass_filenames: false
