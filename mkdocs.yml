site_name: mixedflows
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [style.css]
hooks: [scripts/typeset.py, scripts/link_demos.py]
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
      - Tutorial: tutorial.md
      - recipes.md
      - Choosing: choosing.md
      - gallery.md
  - Models:
      - models/flow.md
      - large-meshes.md
      - models/darcy.md
      - groundwater.md
  - State a problem:
      - meshes.md
      - mesh-files.md
      - curved.md
      - axisymmetry.md
      - periodic.md
      - data.md
      - inlets.md
      - rasters.md
  - Get an answer:
      - results.md
      - goals.md
      - blind-spots.md
      - adaptivity.md
      - estimators.md
      - bounds.md
      - checkpoints.md
      - solvers.md
      - troubleshooting.md
  - The papers' schemes:
      - models/stokes.md
      - models/brinkman-forchheimer.md
      - models/brinkman-darcy.md
      - models/nonlinear-brinkman.md
      - polygons.md
  - Reference:
      - api.md
      - notation.md
      - limitations.md
      - verification.md
      - checks.md
      - performance.md
      - formats.md
      - sources.md
  - Develop:
      - architecture.md
      - extending.md
      - schemes.md
