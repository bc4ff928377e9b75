site_name: torch_ssanc
site_dir: build/site
strict: true
use_directory_urls: false   # so that the built site also opens from a folder
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
hooks: [scripts/site_hooks.py]
watch: [README.md, torch_ssanc]
theme: {name: mkdocs, navigation_depth: 2}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            inherited_members: true
            filters: ["!^_"]
            docstring_options: {warnings: false}
nav:
  - Home: index.md
  - Start here: [paper.md, tutorial.md, guide.md]
  - How it works: [system.md, method.md, results.md, simulation.md]
  - Your data: [own-data.md, files.md, places.md]
  - For a chip: [biquads.md, seal.md, postfilter.md, earbud.md, export.md]
  - Reference: [configuration.md, keys.md, api.md, reference.md, adaptation.md, checkpoints.md, upgrading.md, architecture.md]
