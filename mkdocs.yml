site_name: flockopt
site_description: Distributed optimization flown on simulated quadrotor teams
use_directory_urls: false # so that site/index.html works without a server
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/site_hooks.py]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            heading_level: 2
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
            filters: ["!^_"]

markdown_extensions:
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}} # the anchors that GitHub makes
  - pymdownx.superfences:
      custom_fences:
        - name: mermaid
          class: mermaid
          format: !!python/name:pymdownx.superfences.fence_code_format

validation:
  anchors: warn
  unrecognized_links: warn

# docs/site_hooks.py makes index.md, the pages under api/ and those of the project, and lists any page that is
# missing here under Reference.
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How-to:
      - solving.md
      - own-algorithm.md
      - own-task.md
      - aggregative.md
      - tracks.md
      - maps.md
      - training.md
      - benchmarks.md
      - rollouts.md
      - agents.md
      - live.md
  - Reference:
      - tasks.md
      - targets.md
      - scenarios.md
      - sensors.md
      - cameras.md
      - airframes.md
      - controllers.md
      - navigation.md
      - people.md
      - safety.md
      - dmpc.md
      - algorithms.md
      - objectives.md
      - deciding.md
      - papers.md
      - results.md
      - speed.md
  - API: []
  - Project:
      - contributing.md
      - architecture.md
      - compiler.md
      - changelog.md
