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
            inherited_members: [outline, rates, summary]
            filters:
              - "!^_"
              # These are hooks, which users do not call.
              - "!^(on_|before_step|after_step|last_settled|sets_rate|needs_batches)"
nav:
  - README.md
  - choosing.md
  - Schedules:
      - schedules.md
      - suggest.md
      - curvature.md
  - Monitoring:
      - monitor.md
      - tensorboard.md
  - Trainers:
      - trainers.md
      - own_images.md
      - trainer_data.md
  - The optimizer:
      - preconditioned.md
      - from_adam.md
      - auto.md
      - rule.md
  - Background:
      - theory.md
      - paper.md
      - benchmarks.md
  - The package:
      - reference.md
      - CHANGELOG.md
      - BUILD_NOTES.md
