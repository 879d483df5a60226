site_name: jaxsurv
strict: true
exclude_docs: |
  *.py
  /curves.png
theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.indexes, content.code.copy]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions: [def_list, tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/docstrings.py]
            docstring_style: null
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Tutorial: tutorial.md
  - Recipes:
      - recipes/index.md
      - The cohort:
          - recipes/build-a-cohort.md
          - recipes/larger-than-memory.md
          - recipes/multiple-imputation.md
      - Designs:
          - recipes/landmark.md
          - recipes/inverse-probability-weights.md
          - recipes/case-cohort.md
      - What a Cox model says:
          - recipes/hazard-ratios.md
          - recipes/adjusted-risks.md
          - recipes/subgroups.md
          - recipes/smooths.md
          - recipes/not-proportional.md
          - recipes/penalties.md
      - Other outcomes and models:
          - recipes/competing-risks.md
          - recipes/states.md
          - recipes/facilities.md
          - recipes/flexible-hazards.md
          - recipes/interval-censoring.md
          - recipes/cure.md
          - recipes/net-survival.md
      - Prediction:
          - recipes/many-columns.md
          - recipes/networks.md
          - recipes/judge-a-prediction.md
      - The paper:
          - recipes/tables.md
          - recipes/kaplan-meier-figures.md
          - recipes/share-a-fit.md
      - Your own methods:
          - recipes/own-hazard.md
          - recipes/own-likelihood.md
          - recipes/own-estimator.md
          - recipes/differentiating.md
          - recipes/own-training-loop.md
          - recipes/bayesian-cox.md
          - recipes/float32-or-float64.md
  - Methods:
      - methods/conventions.md
      - methods/troubles.md
      - methods/validation.md
      - methods/benchmarks.md
      - methods/scale.md
      - methods/gpu.md
      - methods/architecture.md
  - Reference:
      - reference/index.md
      - reference/what-goes-together.md
      - reference/other-packages.md
      - reference/inputs.md
      - reference/describing.md
      - reference/fits.md
      - reference/cox.md
      - reference/hazards.md
      - reference/several-events.md
      - reference/prediction.md
      - reference/jax.md
      - reference/data.md
      - reference/files.md
      - reference/saving.md
      - reference/command-line.md
  - Gallery: gallery/index.md
