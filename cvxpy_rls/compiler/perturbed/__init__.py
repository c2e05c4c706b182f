"""A model together with the first-order effect of its Parameters, for the derivatives of its solution."""
