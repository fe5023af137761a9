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
  - Getting started:
      - A first fit: index.md
      - Wheat, with p > n: wheat.md
      - Stroke, in 152 hospitals: stroke.md
      - Beijing, with a shifted target: beijing.md
  - Guides:
      - Choosing a fit: choosing.md
      - Your data: data.md
      - High dimensions: high-dimensions.md
      - Out-of-sample reward: assessment.md
      - Confidence intervals: intervals.md
      - Warnings and notes: warnings.md
      - Federated use: federated.md
  - Theory and evidence:
      - The method: method.md
      - The theorems, checked: theory.md
      - Your own study: own-study.md
      - The paper's experiments: paper.md
      - Validation: validation.md
      - Performance: performance.md
  - Reference:
      - Capabilities and names: reference.md
      - Functions and classes: api.md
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
            show_root_heading: true
            show_source: false
            show_bases: false
            filters: ["!^_"]
