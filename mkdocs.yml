site_name: smdp
site_description: Run physical systems backward
strict: true
use_directory_urls: false # so that the site can be read from a folder, without a server
hooks: [scripts/docs_hook.py]
watch: [README.md, examples, src]

nav:
  - Home: index.md
  - Gallery: gallery.md
  - Method:
      - method.md
      - measurements.md
      - experiments.md
      - claims.md
  - Guides:
      - configuration.md
      - own-data.md
      - file-formats.md
      - own-solver.md
      - clusters.md
  - Solvers:
      - buoyancy-solver.md
      - vorticity-solver.md
  - Reference:
      - api.md
      - reference.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # no request to a font server
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.betterem # leaves the asterisk of (cases, *grid) alone
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets:
      base_path: !relative $config_dir
      check_paths: true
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
            members_order: source
            show_signature_annotations: true
            filters: ["!^_"]
            docstring_style: null
            extensions: [scripts/docs_hook.py]
