site_name: robustcov
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: { base_path: docs, check_paths: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            heading_level: 2
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Getting started: index.md
  - Choosing: choosing.md
  - Estimators:
      - hc.md
      - clusters.md
      - fixed-effects.md
      - instruments.md
      - time-series.md
      - panels.md
      - small-samples.md
      - resampling.md
      - models.md
  - Using it:
      - data.md
      - backends.md
      - embedding.md
      - performance.md
      - equivalents.md
  - reference.md
  - contributing.md
