"""Factors and metrics: one sparse LDL' with one analysis of fill, dense and low-rank solvers, and L-BFGS."""
