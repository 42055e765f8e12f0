site_name: gpucur
site_dir: build/site
use_directory_urls: false
strict: true
validation:
  anchors: warn
  omitted_files: warn
exclude_docs: "*.py"
hooks: [docs/outside_pages.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, admonition, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            separate_signature: true
            filters: ["!^_", "^__r?matmul__$"]
nav:
  - Home: index.md
  - Notebooks: [examples/kernel_matrix.md, examples/explain_a_table.md, examples/training_loop.md]
  - Manual: [cur.md, nystrom.md, tolerance.md, steering.md, regression.md, kernels.md, training.md, choosing.md, inputs.md, troubleshooting.md]
  - Topics: [selectors.md, sparse.md, blocks.md, large.md, analysis.md, ecosystem.md, storage.md]
  - Reference: [api.md, support.md, backends.md, benchmarks.md, papers.md, architecture.md]
not_in_nav: examples/*
