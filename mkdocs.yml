site_name: torchko
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Start here:
      - index.md
      - concepts.md
      - curve-fit.md
      - gpytorch.md
      - upgrading.md
  - Worked examples:
      - example-ode.md
      - example-pde.md
      - example-series.md
  - Stating the problem:
      - simulators.md
      - ode.md
      - data.md
      - parameters.md
      - noise.md
      - choosing.md
  - Using the result:
      - results.md
      - predictions.md
      - questions.md
      - posterior.md
  - Without Python:
      - command-line.md
      - tables.md
  - Large and slow problems:
      - solvers.md
      - many.md
      - expensive.md
      - devices.md
  - Reference:
      - troubleshooting.md
      - limits.md
      - performance.md
      - accuracy.md
      - maths.md
      - paper.md
      - reference.md
      - contributing.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            inherited_members: true
            members_order: source
            filters: ["!^_"]
            show_bases: false
            show_source: false
            show_root_heading: true
            show_root_full_path: false
