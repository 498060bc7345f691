site_name: floe-env
site_description: A Gymnasium environment of colliding sea-ice floes, with surrogate models and filters
use_directory_urls: false

theme:
  name: readthedocs
  highlightjs: false
extra_css: [tables.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight:
      noclasses: true
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            filters: ["!^_"]
            heading_level: 2
            separate_signature: true
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - tutorial.md
  - Simulation and control:
      - environment.md
      - tasks.md
      - control.md
      - scenarios.md
      - backends.md
      - pictures.md
  - Models and filters:
      - training.md
      - evaluation.md
      - collisions.md
      - assimilation.md
  - Real ice:
      - drift.md
      - forcing.md
      - real-ice.md
  - Explanations:
      - physics.md
      - cn.md
      - long-steps.md
      - estimators.md
      - other-tools.md
  - Results:
      - model-results.md
      - speed.md
      - plane-results.md
      - assimilation-results.md
      - real-ice-results.md
      - control-results.md
  - Reference:
      - command.md
      - files.md
      - floe_env: reference/floe_env.md
      - filters: reference/filters.md
      - surrogates: reference/surrogates.md
      - glossary.md
      - development.md
