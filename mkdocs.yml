site_name: drol-stats
theme:
  name: material
  font: false
strict: true
exclude_docs: examples/
nav:
  - Getting started: index.md
  - Your data: data.md
  - The method: method.md
  - Choosing options: choosing.md
  - High dimensions: high-dimensions.md
  - Wheat, worked through: wheat.md
  - Beijing, worked through: beijing.md
  - What a fit is worth: assessment.md
  - Intervals: intervals.md
  - Federated use: federated.md
  - Validation: validation.md
  - Rates: rates.md
  - The paper's experiments: paper.md
  - Performance: performance.md
  - Reference: reference.md
  - Functions and classes: api.md
  - Architecture: architecture.md
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
