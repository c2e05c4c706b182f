"""What the package offers beside the solver: compare, plot, minimize and operator. Each loads on first use."""
