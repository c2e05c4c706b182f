"""From a graph to one that is cheaper to solve, and back. One reduction a file; docs/presolve.md describes them."""
