site_name: torchko
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - curve-fit.md
  - gpytorch.md
  - command-line.md
  - tables.md
  - simulators.md
  - ode.md
  - series.md
  - parameters.md
  - results.md
  - intervals.md
  - noise.md
  - choosing.md
  - posterior.md
  - expensive.md
  - solvers.md
  - devices.md
  - saving.md
  - maths.md
  - paper.md
  - performance.md
  - troubleshooting.md
  - limits.md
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
