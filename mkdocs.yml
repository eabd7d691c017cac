site_name: mixedflows
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [style.css]
hooks: [scripts/typeset.py]
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            heading_level: 3
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            merge_init_into_class: true
            separate_signature: true
            inherited_members: false
            filters: ["!^_", "!^(from_squares|scaled_weights|refusal|apart)$"]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Start:
      - installation.md
      - tutorial.md
      - choosing.md
      - gallery.md
  - Models:
      - models/flow.md
      - models/darcy.md
      - models/stokes.md
      - models/brinkman-forchheimer.md
      - models/brinkman-darcy.md
      - models/nonlinear-brinkman.md
  - State a problem:
      - meshes.md
      - curved.md
      - polygons.md
      - data.md
      - groundwater.md
  - Get an answer:
      - results.md
      - goals.md
      - adaptivity.md
      - estimators.md
      - bounds.md
      - checkpoints.md
      - solvers.md
      - troubleshooting.md
  - Reference:
      - api.md
      - notation.md
      - verification.md
      - performance.md
      - sources.md
  - Develop:
      - architecture.md
      - extending.md
