site_name: ad-mesa
site_description: Individual-based adaptive dynamics for Mesa
use_directory_urls: false  # so that the pages can be read from disk
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # which would be fetched from elsewhere
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}  # one entry may describe several arguments
            docstring_section_style: list
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_bases: false
            filters: ["!^_"]

nav:
  - index.md
  - Learn: [tutorial.md, gallery.md, features.md]
  - Write a model: [simulation.md, communities.md, age-and-space.md, sex.md, composition.md]
  - Use it: [theory.md, analysis.md, command-line.md, explorer.md, sweeps.md]
  - Trust it: [algorithms.md, validation.md, performance.md, upgrading.md]
  - Look it up: [reference.md, formats.md, architecture.md]
