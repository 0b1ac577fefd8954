site_name: skfwer
strict: true
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, search.highlight]
hooks: [docs/mathml.py]
exclude_docs: |
  *.py
  __pycache__/
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.snippets:
      check_paths: true
  - pymdownx.superfences
  - toc:
      permalink: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - User guide: index.md
  - Walk-through: walk-through.md
  - Forecasting: forecasting.md
  - Forecasting recipes: forecasting-recipes.md
  - RNA-seq counts: rna-seq.md
  - Trials: trials.md
  - Study designs: designs.md
  - Pitfalls: pitfalls.md
  - Methods: methods.md
  - Score functions: score-functions.md
  - Large data: large-data.md
  - Recipes: recipes.md
  - Examples: examples.md
  - Benchmarks: benchmarks.md
  - API reference: api.md
  - Upgrading: upgrading.md
  - Bibliography: bibliography.md
  - Contributing: contributing.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
