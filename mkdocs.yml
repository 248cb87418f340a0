site_name: corejax
site_description: The contractor renormalization group (CORE) for quantum lattices, in JAX
site_dir: build/site
use_directory_urls: false
strict: true
exclude_docs: site/*.py
not_in_nav: |
  examples/*.md
  benchmarks/**/*.md
  corejax/**/*.md
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
extra_css: [site/style.css, site/code.css]
hooks: [docs/site/hooks.py]
markdown_extensions:
  - md_in_html
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_source: false
            show_bases: false
            show_labels: false
            heading_level: 3
            show_root_heading: true
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
nav:
  - index.md
  - Using it:
      - tutorial.md
      - models.md
      - solve.md
      - boxes.md
      - orders.md
      - series.md
      - thermal.md
      - materials.md
      - effective.md
      - lattices.md
      - derivatives.md
      - scans.md
      - interop.md
      - pitfalls.md
  - Systems:
      - gallery.md
      - systems.md
      - gauge.md
      - paper.md
  - Reference:
      - api.md
      - reference.md
      - method.md
      - performance.md
      - development.md
