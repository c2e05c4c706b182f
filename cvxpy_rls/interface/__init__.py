"""CVXPY in and out: registration, one solve from start to finish, values, duals and warm starts."""
