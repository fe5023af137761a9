site_name: drol-stats
theme:
  font: false
  features:
    - navigation.sections
    - navigation.footer
    - content.code.copy
strict: true
exclude_docs: examples/
extra_css:
  - style.css
nav:
  - Examples:
      - A first analysis: index.md
      - More columns than rows: high-dimensions.md
      - Wheat, where DRoL gains: wheat.md
      - Stroke, where pooling does: stroke.md
      - Beijing, with a shifted target: beijing.md
  - Guides:
      - Choosing a fit: choosing.md
      - Reporting a fit: reporting.md
      - Your data: data.md
      - Recipes: recipes.md
      - Warnings and notes: warnings.md
      - Speed and large data: performance.md
      - Federated use: federated.md
      - Simulation studies of your own: own-study.md
  - Methods:
      - The robust model: method.md
      - Source models: source-models.md
      - Cross-validation: selection.md
      - Confidence intervals: intervals.md
      - Effects: effects.md
      - Meta-analysis: meta.md
      - The bound and prediction intervals: assessment.md
  - Evidence:
      - The studies: validation.md
      - The intervals and the bound: evidence-intervals.md
      - The search: evidence-selection.md
      - The theorems: theory.md
      - The paper's experiments: paper.md
  - Reference:
      - Glossary: glossary.md
      - Functions and classes: api.md
      - Changes: changelog.md
      - Architecture: architecture.md
markdown_extensions:
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
  - website.mathml
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            extensions:
              - website/defaults.py
            show_root_heading: true
            show_source: false
            show_bases: false
            filters: ["!^_"]
