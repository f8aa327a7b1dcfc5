site_name: jaxmeta
site_description: Meta-analysis by penalized likelihood, in JAX
strict: true
exclude_docs: generator/
not_in_nav: example-data.md
watch: [README.md, jaxmeta]
# Adds the README, the notebooks and the pages under reference/.
hooks: [docs/generator/hooks.py]

nav:
  - Home: index.md
  - Tutorials:
      - tutorial-review.md
      - tutorial-methods.md
      - notebooks.md
  - Guides:
      - A review:
          - which-method.md
          - input-files.md
          - effect-measures.md
          - review.md
          - selection.md
          - plots-and-reports.md
          - coming-from.md
      - Further models:
          - dependent-effects.md
          - counts.md
          - networks.md
          - location-scale.md
      - Research on methods:
          - penalties.md
          - own-models.md
          - gradient-checks.md
          - simulation.md
          - batches.md
  - Methods:
      - methods.md
      - few-studies.md
      - reproduction.md
      - benchmarks.md
      - architecture.md
  - Reference:
      - interface.md
      - reference/functions.md
      - reference/fits.md
      - reference/results.md
      - reference/plots.md
      - reference/core.md
      - command-line.md
      - reference/flags.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # web fonts would come from another host
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

extra:
  generator: false
  # Without a file of this name, the offline plugin links to one on another host.
  polyfills: [assets/iframe-worker.js]
extra_css: [assets/manual.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that the pages have in the repository.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search:
      separator: '[\s\-.,()=]+'
  - offline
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
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: false
            separate_signature: true
            line_length: 88
            show_bases: false
            show_root_heading: true
            show_source: false
