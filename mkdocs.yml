site_name: chocho-dask
site_description: Glyoxal columns from Sentinel-5P TROPOMI spectra
strict: true
# Pages are plain files, so the site can also be opened from a folder.
use_directory_urls: false
exclude_docs: |
  tools/*.py
  __pycache__/
hooks: [docs/tools/hooks.py]
extra_css: [tools/site.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  # Neither the build nor a reader's browser asks any other host.
  font: false
  palette: {primary: teal, accent: teal}
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The same anchors as on GitHub.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            members: false

nav:
  - Home: index.md
  - Tutorials:
      - Getting started: getting-started.md
      - Step by step in Python: steps.md
  - How-to guides:
      - Fetching granules: fetching.md
      - Running days: running.md
      - Clusters: clusters.md
      - Maps, series and ratios: analysis.md
      - Plumes: plumes.md
      - Chemistry models: models.md
      - Stations and comparisons: comparing.md
      - The daily report: report.md
      - Simulated days: simulation.md
      - Troubleshooting: troubleshooting.md
  - Explanation:
      - The algorithm: algorithm.md
      - Calibration: calibration.md
      - Air mass factors: air-mass-factors.md
      - Vertical columns: columns.md
      - The refined column: refined-column.md
      - Validation: validation.md
      - Performance: performance.md
      - Architecture and contributing: architecture.md
  - Reference:
      - Python functions: python.md
      - Settings: settings.md
      - Input files: input-files.md
      - Products: products.md
      - The public interface: interface.md
      - Tables and their programs: tables.md
      - Changelog: changelog.md
