"""A cheaper graph to solve: a `table`, the `reductions` in the order of `reduce`, the `way_back`."""
