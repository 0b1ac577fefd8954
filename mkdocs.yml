site_name: skfwer
strict: true
theme: readthedocs
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Choosing: index.md
  - Walk-through: walk-through.md
  - Study designs: designs.md
  - Pitfalls: pitfalls.md
  - Methods: methods.md
  - Writing a score function: score-functions.md
  - Large data: large-data.md
  - Recipes: recipes.md
  - Figures: figures.md
  - API reference: api.md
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
