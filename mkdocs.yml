site_name: dolfinx_slod
site_description: Super-localized orthogonal decomposition for DOLFINx
theme:
  name: material
  font: false
extra_css:
  - styles/formulas.css
exclude_docs: tools/
hooks:
  - docs/tools/contributing.py
  - docs/tools/formulas.py
  - docs/tools/tutorials.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            separate_signature: false
            docstring_options:
              ignore_init_summary: true
              warn_missing_types: false
              warn_unknown_params: false
markdown_extensions:
  - tables
  - pymdownx.arithmatex:
      generic: true
      # Only dollars mark a formula, so that escaped brackets stay text.
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.superfences
nav:
  - index.md
  - install.md
  - porting.md
  - choosing.md
  - coarse-space.md
  - contrast.md
  - operators.md
  - updating.md
  - files.md
  - parallel.md
  - format.md
  - periodic.md
  - troubleshooting.md
  - command.md
  - demos.md
  - data.md
  - performance.md
  - method.md
  - paper.md
  - steklov.md
  - architecture.md
  - contributing.md
  - api.md
  - releases.md
