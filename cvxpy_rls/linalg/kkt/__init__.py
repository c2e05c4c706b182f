"""Factors of the KKT matrix [[P + D, A'], [A, -W]]. D and W change from step to step; the pattern does not."""
