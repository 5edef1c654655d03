site_name: tf_fractal
site_dir: build/site
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            show_if_no_docstring: true
            filters: ["!^_", "!^on_"]
nav:
  - README.md
  - choosing.md
  - schedules.md
  - monitor.md
  - trainers.md
  - from_adam.md
  - preconditioned.md
  - rule.md
  - auto.md
  - theory.md
  - paper.md
  - reference.md
  - CHANGELOG.md
  - BUILD_NOTES.md
