# The manual's site, which Zensical builds. Run `make docs`: it first gathers the pages.
site_name: torchlie
site_description: Learning with poses in PyTorch
docs_dir: build/pages
site_dir: build/site
use_directory_urls: false
extra_css: [style.css]

theme:
  font: false  # The site loads nothing from other hosts.
  features: [content.code.copy, navigation.footer, navigation.indexes, search.highlight]

nav:
  - Home: index.md
  - Getting started: getting-started.md
  - Examples: examples.md
  - Guides:
      - Groups: api.md
      - Layers: layers.md
      - Solvers: solvers.md
      - RANSAC: ransac.md
      - Reconstructions: reconstructions.md
      - Distributions: distributions.md
      - Kinematics, splines and IMU: motion.md
      - Kalman filters: filters.md
      - Trajectories: trajectories.md
      - Fused functions: fuse.md
      - Training: training.md
      - Training on images: images.md
      - Localising photographs: localization.md
      - Coming from another library: migrating.md
  - Background:
      - Conventions: conventions.md
      - Mathematics: mathematics.md
      - Performance: performance.md
      - Compatibility: compatibility.md
      - Architecture: architecture.md
  - API reference: reference/

markdown_extensions:
  - admonition
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - website.mathml:MathML

plugins:
  - search
  - literate-nav: {nav_file: SUMMARY.md}
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            extensions: [website.doctests]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true
