site_name: cvxpy_rls
theme: readthedocs
use_directory_urls: false # so that the site can be read from disk

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start: index.md
  - Using it:
      - when-to-use.md
      - options.md
      - statuses.md
      - presolve.md
      - atoms.md
      - compare-and-plot.md
      - libraries.md
      - operators.md
      - derivatives.md
      - minimize.md
      - troubleshooting.md
      - benchmarks.md
  - Inside it:
      - method.md
      - paper-methods.md
      - experiments.md
      - architecture.md
      - adding-an-atom.md
