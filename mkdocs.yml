site_name: torch_srd
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - Recipes:
      - recipes/fair_model.md
      - recipes/unknown_groups.md
      - recipes/tasks.md
      - recipes/perturbations.md
      - recipes/fine_tuning.md
      - recipes/inverse_problem.md
      - recipes/risk.md
      - recipes/moving_targets.md
  - held_out.md
  - evaluating.md
  - choosing.md
  - usage.md
  - objectives.md
  - constraints.md
  - networks.md
  - residuals.md
  - minibatches.md
  - modules.md
  - devices.md
  - trainers.md
  - distributed.md
  - troubleshooting.md
  - reference.md
  - method.md
  - benchmarks.md
  - architecture.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            show_root_toc_entry: false
