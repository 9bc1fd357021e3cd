# The settings of Zensical. `make docs` first copies the pages to docs_dir.
site_name: smdp
site_description: Run physical systems backward
docs_dir: build/docs
use_directory_urls: false # so that the site can be read from a folder, without a server

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Gallery: gallery.md
  - How to:
      - own-solver.md
      - own-data.md
      - measurements.md
      - stations.md
      - real-experiment.md
      - instrument.md
      - checking.md
      - notebook.md
      - resuming.md
      - gpu.md
      - clusters.md
      - extending.md
      - own-project.md
  - Method and results:
      - method.md
      - training.md
      - corrections.md
      - experiments.md
      - claims.md
  - Reference:
      - api.md
      - configuration.md
      - file-formats.md
      - metrics.md
      - systems.md
      - reference.md
      - architecture.md

validation:
  invalid_links: true
  invalid_link_anchors: true

theme:
  font: false # no request to a font server
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.betterem # leaves the asterisk of (cases, *grid) alone
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify # GitHub's anchors
        kwds: {case: lower}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            members: false # unless the page lists them
            members_order: source
            show_signature_annotations: true
            filters: ["!^_"]
            docstring_style: null
            extensions: [scripts/docstrings.py]
