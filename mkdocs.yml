site_name: jaxmatch
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__
theme:
  name: readthedocs
  highlightjs: false
extra_css:
  - style.css
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              warn_missing_types: false
            extensions:
              - docs/fit_signatures.py
            filters: public
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
nav:
  - index.md
  - commands.md
  - coming-from.md
  - Marriage:
      - marriage.md
      - marriage-microdata.md
      - marriage-tastes.md
      - marriage-affinity.md
      - marriage-details.md
  - Discrete choice:
      - choice.md
      - choice-models.md
  - Demand:
      - demand.md
      - demand-options.md
      - demand-estimation.md
      - demand-from-pyblp.md
  - Dynamic choice and durations:
      - dynamic.md
      - dynamic-types.md
      - dynamic-solver.md
      - duration.md
  - Foster care:
      - placement.md
      - placement-details.md
  - Ranked lists and allocation:
      - ranking.md
      - ranking-options.md
      - ranking-policies.md
      - school-choice.md
      - mechanisms.md
  - Family:
      - family.md
      - family-estimation.md
  - Neighbourhoods:
      - sorting.md
      - sorting-details.md
  - Core:
      - writing-a-model.md
      - model-tools.md
      - inference.md
      - regression.md
      - gmm.md
      - weak-identification.md
      - tables.md
      - estimate.md
      - optimizers.md
      - scaling.md
      - solvers.md
      - files.md
      - limits.md
      - saved-fits.md
  - Speed and validation:
      - performance.md
      - validation.md
      - Marriage: validation/marriage.md
      - Discrete choice: validation/choice.md
      - Demand: validation/demand.md
      - Dynamic discrete choice: validation/dynamic.md
      - Competing risks: validation/duration.md
      - Foster-care placement: validation/placement.md
      - Ranked lists and day care: validation/ranking.md
      - Child investment and divorce: validation/family.md
      - Neighbourhood sorting: validation/sorting.md
      - Likelihoods, regressions and GMM: validation/core.md
  - Contributing:
      - architecture.md
      - decisions.md
      - checks.md
  - API reference:
      - reference/core.md
      - reference/inference.md
      - reference/mechanisms.md
      - reference/marriage.md
      - reference/choice.md
      - reference/demand.md
      - reference/dynamic.md
      - reference/duration.md
      - reference/placement.md
      - reference/ranking.md
      - reference/family.md
      - reference/sorting.md
