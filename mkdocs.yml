site_name: jaxrel
site_description: Failure probabilities, their uncertainty and their derivatives, in JAX.

# The site loads nothing from another host, and works from a folder as well as from a server.
theme:
  name: material
  font: false
  icon:
    logo: material/chart-bell-curve
  palette:
    primary: blue grey
    accent: blue
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
    - toc.follow
extra_css: [style.css]
extra:
  generator: false
  polyfills: [search/offline.js] # Written by docs/hooks.py.
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - attr_list
  - tables
  - toc:
      permalink: true
      toc_depth: 3
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"/.]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
            extensions: [docs/readable.py]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: [ok, n_calls]
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_overloads: false
            show_root_heading: true
            show_signature_annotations: false
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/first.md
      - tutorials/jax.md
      - tutorials/spreadsheet.md
      - tutorials/migrating.md
      - tutorials/notebooks.md
  - Tasks:
      - tasks/choosing.md
      - Describe the problem:
          - tasks/inputs.md
          - tasks/measurements.md
          - tasks/fields.md
          - tasks/problems.md
          - tasks/simulators.md
          - tasks/solvers.md
      - Find Pf:
          - tasks/estimates.md
          - tasks/methods.md
          - tasks/emulators.md
          - tasks/gp.md
          - tasks/learning.md
          - tasks/composing.md
      - Decide:
          - tasks/design.md
          - tasks/importance.md
          - tasks/updating.md
          - tasks/codes.md
          - tasks/fragility.md
      - Present and run:
          - tasks/reports.md
          - tasks/plots.md
          - tasks/files.md
          - tasks/speed.md
  - Theory:
      - theory/inputs.md
      - theory/sampling.md
      - theory/derivatives.md
      - theory/emulators.md
      - theory/uncertainty.md
      - theory/gp.md
      - theory/learning.md
      - theory/decisions.md
      - theory/papers.md
  - Reference:
      - API:
          - reference/api/index.md
          - reference/api/distributions.md
          - reference/api/inputs.md
          - reference/api/problems.md
          - reference/api/estimates.md
          - reference/api/surrogates.md
          - reference/api/learning.md
          - reference/api/design.md
          - reference/api/decisions.md
          - reference/api/files.md
          - reference/api/plot.md
          - reference/api/catalog.md
      - reference/statuses.md
      - reference/combinations.md
      - reference/command.md
      - reference/formats.md
      - reference/glossary.md
  - Benchmarks: benchmarks.md
  - Contributing: contributing.md
