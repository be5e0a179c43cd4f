site_name: kalmax
theme:
  name: material
  font: false
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            # Griffe cannot see the constructors that Equinox writes. tests/test_docstrings.py checks them.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
nav:
  - index.md
  - models.md
  - methods.md
  - sensors.md
  - tuning.md
  - monte-carlo.md
  - continuous-time.md
  - analysis.md
  - least-squares.md
  - non-gaussian.md
  - divergence.md
  - deployment.md
  - firmware.md
  - migrating.md
  - backends.md
  - performance.md
  - architecture.md
  - Reference:
      - reference/models.md
      - reference/methods.md
      - reference/filtering.md
      - reference/learning.md
      - reference/analysis.md
      - reference/least-squares.md
      - reference/ready-models.md
      - reference/plots.md
      - reference/types.md
