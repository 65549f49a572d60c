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
          paths: [., envs]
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
  - Tutorials: [tutorial-agent.md, tutorial-controller.md]
  - Bring your system: [failures.md, own-env.md, plants.md, sb3.md, logs.md, carla.md]
  - Measure it: [measures.md, training-seeds.md, states.md, memory.md, training.md]
  - Find where it is safe: [safe-starts.md, envelope.md]
  - Act on the result: [info.md, replay.md, repair.md, shield.md, choosing.md, gates.md, reports.md, long-runs.md]
  - Explanation: [methods.md, guarantee.md, checks.md, benchmarks.md, paper.md, architecture.md]
  - Reference: [reference.md, conditions.md, log-formats.md, file-formats.md]
