site_name: safegym
theme: readthedocs
hooks: [scripts/site_hooks.py]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_source: false
            docstring_section_style: list
            docstring_options: {warnings: false}
nav:
  - Overview: index.md
  - methods.md
  - memory.md
  - gates.md
  - failures.md
  - own-env.md
  - sb3.md
  - logs.md
  - choosing.md
  - envelope.md
  - acting.md
  - long-runs.md
  - carla.md
  - guarantee.md
  - glossary.md
  - reference.md
  - file-formats.md
  - benchmarks.md
  - paper.md
  - architecture.md
