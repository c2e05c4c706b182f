"""The default method: its rounds, levels, steps and line search."""
