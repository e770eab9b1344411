site_name: torchko
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Start here:
      - index.md
      - curve-fit.md
      - lmfit.md
      - upgrading.md
  - Worked examples:
      - example-ode.md
      - example-pde.md
      - example-series.md
  - Stating the problem:
      - simulators.md
      - ode.md
      - series.md
      - data.md
      - parameters.md
      - noise.md
      - choosing.md
      - kernels.md
  - Using the result:
      - results.md
      - predictions.md
      - questions.md
      - intervals.md
      - posterior.md
      - saving.md
  - GPyTorch and BoTorch:
      - gpytorch.md
      - simulator-mean.md
      - botorch.md
  - Without Python:
      - command-line.md
      - tables.md
      - dates.md
  - Large and slow problems:
      - solvers.md
      - many.md
      - expensive.md
      - programs.md
      - devices.md
      - performance.md
  - Reference:
      - troubleshooting.md
      - limits.md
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
