site_name: floe-env
site_description: Track, simulate, learn and control sea-ice floes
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
  - Real ice:
      - real-ice.md
      - drift.md
      - forcing.md
      - coasts.md
      - maps.md
  - Laboratory tracks:
      - assimilation.md
      - own-tracks.md
      - collisions.md
  - Simulation and learning:
      - scenarios.md
      - backends.md
      - training.md
      - evaluation.md
      - scaling.md
  - Control:
      - environment.md
      - tasks.md
      - control.md
  - Explanations:
      - physics.md
      - two-dimensions.md
      - cn.md
      - models.md
      - other-tools.md
  - Results:
      - real-ice-results.md
      - assimilation-results.md
      - speed.md
      - reproduction.md
  - Reference:
      - command.md
      - files.md
      - floe_env: reference/floe_env.md
      - filters: reference/filters.md
      - surrogates: reference/surrogates.md
      - glossary.md
      - development.md
