"""The Lagrangian's Hessian as terms for the metric: Jacobian rows, their norms, and secants across kinks."""
