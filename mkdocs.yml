site_name: jgmm
site_description: The generalized and simulated methods of moments, compiled with JAX
use_directory_urls: false # so that the pages also open straight from the disk
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: /source/

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [site.css]

hooks: [doctools/website.py]
watch: [jgmm]
plugins:
  - search:
      separator: '[\s\-.,()=]+'
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true # the signatures that help() shows
            extensions: [doctools/signatures.py]
            docstring_style: null
            heading_level: 1
            inherited_members: true
            line_length: 90
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true }

nav:
  - Home: index.md
  - Tutorials:
      - GMM from a CSV file: tutorials/gmm.md
      - A structural model by SMM: tutorials/smm.md
      - A Monte Carlo study: tutorials/monte-carlo.md
      - Choosing moments before there are data: tutorials/preview.md
  - Models with moment conditions:
      - gmm.md
      - linear.md
      - instruments.md
      - panels.md
      - covariances.md
  - Simulated models:
      - smm.md
      - omega.md
      - structural.md
      - macroeconomics.md
  - Fitting and reporting:
      - previews.md
      - choosing.md
      - many.md
      - inference.md
      - bootstrap.md
      - output.md
      - troubleshooting.md
      - migrating.md
  - Many fits and large fits:
      - studies.md
      - parallel.md
      - accelerators.md
      - performance.md
  - Background:
      - mathematics.md
      - architecture.md
  - Reference: # doctools/website.py adds a page for each public name
      - interface.md
