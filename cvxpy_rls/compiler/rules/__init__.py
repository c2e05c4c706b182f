"""What CVXPY's atoms, variables and constraints become in the graph: one table a family."""
