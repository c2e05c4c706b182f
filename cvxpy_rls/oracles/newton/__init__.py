"""A tape's conditions of optimality and their Newton system, for active-set steps."""
