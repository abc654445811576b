site_name: snipe-spark
theme: readthedocs
nav:
  - index.md
  - Recipes:
      - recipes/messaging.md
      - recipes/feed.md
      - recipes/marketplace.md
      - recipes/switchback.md
  - decide.md
  - routes.md
  - places.md
  - metrics.md
  - experiments.md
  - warnings.md
  - warehouse.md
  - inputs.md
  - results.md
  - scan.md
  - design.md
  - spark.md
  - reference.md
  - api.md
  - method.md
  - validation.md
  - performance.md
  - architecture.md
  - extending.md
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true  # the docstrings are completed on import
            filters: ["!^_"]
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_signature: false
            show_source: false
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
