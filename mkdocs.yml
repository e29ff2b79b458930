site_name: fsbm_sde
site_description: Feedback Schrödinger Bridge Matching in JAX
use_directory_urls: false # So that site/index.html opens from disk.

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [_site/style.css]
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/_site/mathml.py]
watch: [fsbm_sde]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - attr_list
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - autorefs  # Named, so that it also finds the anchors in the pages, such as that of `Data`.
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/_site/constructors.py]
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/first-bridge.md
      - tutorials/own-data.md
      - tutorials/snapshots.md
      - tutorials/cells.md
      - tutorials/conditions.md
      - tutorials/crowd.md
      - tutorials/recorded-routes.md
      - tutorials/prior.md
      - tutorials/learning.md
      - tutorials/transition-paths.md
      - tutorials/objective.md
      - tutorials/own-loop.md
      - tutorials/digits.md
  - Look up:
      - terms.md
      - choosing.md
      - findings.md
      - pairs.md
      - snapshots.md
      - populations.md
      - conditions.md
      - tables.md
      - method.md
      - closed-form.md
      - priors.md
      - noise.md
      - learning.md
      - extending.md
      - images.md
      - saving.md
      - devices.md
      - limits.md
      - benchmarks.md
      - citations.md
      - development.md
  - API:
      - api/training.md
      - api/keypoints.md
      - api/sde.md
      - api/objective.md
      - api/couplings.md
      - api/cells.md
      - api/metrics.md
      - api/plot.md
      - api/images.md
      - api/tasks.md
