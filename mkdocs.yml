site_name: kalmax
site_description: Differentiable state estimation in JAX
theme:
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
extra_css: [style.css]
markdown_extensions:
  - l2m4m:LaTeX2MathMLExtension  # Equations become MathML, which a browser draws without any script.
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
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
  - Start: index.md
  - tutorial.md
  - Build a filter:
      - models.md
      - methods.md
      - sensors.md
      - continuous-time.md
      - non-gaussian.md
      - least-squares.md
  - Tune and test it:
      - tuning.md
      - trust.md
      - monte-carlo.md
      - analysis.md
      - divergence.md
  - Applications:
      - navigation.md
      - time-series.md
      - learning.md
  - Run it:
      - deployment.md
      - firmware.md
      - backends.md
      - performance.md
  - Look up:
      - mathematics.md
      - limits.md
      - migrating.md
      - glossary.md
      - bibliography.md
      - architecture.md
  - Reference:
      - reference/models.md
      - reference/methods.md
      - reference/filtering.md
      - reference/learning.md
      - reference/analysis.md
      - reference/least-squares.md
      - reference/ready-models.md
      - reference/rotations.md
      - reference/plots.md
      - reference/types.md
