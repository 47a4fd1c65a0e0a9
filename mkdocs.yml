site_name: survformula
theme:
  name: readthedocs
  highlightjs: false
strict: true
exclude_docs: scripts/
validation:
  anchors: warn
nav:
  - index.md
  - which-model.md
  - Tutorials:
      - A hospital cohort: hospital.md
      - From a DHS file to Word: dhs.md
  - Models:
      - curves.md
      - rates.md
      - cox.md
      - piecewise.md
      - parametric.md
      - additive.md
      - multiple-events.md
      - states.md
      - frailty.md
      - nested.md
  - Around a fit:
      - formulas.md
      - smooth.md
      - covariance.md
      - surveys.md
      - adjusted.md
      - tables.md
      - workflow.md
  - Reference:
      - from-r.md
      - from-stata.md
      - reference.md
      - results.md
      - performance.md
      - validation.md
      - saved-fits.md
      - upgrading.md
      - architecture.md
extra_css: [style.css]
hooks: [docs/scripts/site_hooks.py]
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.arithmatex:
      generic: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
