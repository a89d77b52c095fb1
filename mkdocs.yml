site_name: niff-toolbox
site_description: Posterior states and parameters of a differential equation from noisy measurements
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            docstring_section_style: list
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            heading_level: 3
            filters: ["!^_"]
nav:
  - index.md
  - tutorial.md
  - Guide:
      - model.md
      - estimator.md
      - choosing.md
      - diagnostics.md
      - plots.md
      - files.md
      - command_line.md
      - saving.md
      - scale.md
  - Methods:
      - method.md
      - paper.md
      - baselines.md
  - Reference:
      - api.md
      - benchmarks.md
      - limits.md
      - architecture.md
extra_css: [tables.css]
