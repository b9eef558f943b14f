site_name: torch_minmax
site_description: PyTorch optimizers for min-max problems and GANs
strict: true

nav:
  - Start:
      - Home: index.md
      - choosing.md
      - tutorials/gan.md
      - tutorials/constraints.md
      - tutorials/policy.md
  - Train:
      - methods.md
      - recipes.md
      - conversions.md
      - concepts.md
      - averaging.md
      - constraints.md
      - automatic-rate.md
      - convergence.md
      - diagnostics.md
      - implicit.md
      - sharpness.md
  - Solve:
      - solver.md
      - large.md
      - layers.md
      - layer_limits.md
      - prox.md
  - Scale:
      - scale.md
      - frameworks.md
  - Examples:
      - examples.md
      - comparing.md
      - gan.md
      - instruments.md
  - Reference:
      - reference/optimizers.md
      - reference/training.md
      - reference/solvers.md
      - Constraints and penalties: reference/prox.md
      - Metrics: reference/metrics.md
      - Step sizes: reference/stepsizes.md
      - reference/compatibility.md
  - Measurements:
      - speed.md
      - measurements/comparing.md
      - measurements/convergence.md
      - measurements/gan.md
      - measurements/photographs.md
      - measurements/constraints.md
      - measurements/policy.md
      - measurements/implicit.md
      - measurements/instruments.md
      - measurements/sharpness.md
      - measurements/solver.md
      - measurements/layers.md
      - measurements/large.md
      - papers.md
  - Internals:
      - solver-method.md
      - contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

extra:
  polyfills: [assets/iframe-worker.js]
extra_css: [site.css]
hooks: [scripts/support/site_hooks.py]
watch: [README.md, torch_minmax]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 2 }

plugins:
  - search
  - offline  # so that the built site works from disk
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_", "!^extra_repr$"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
