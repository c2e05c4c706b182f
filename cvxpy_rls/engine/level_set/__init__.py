"""The level-set method: its rounds, levels, quasi-Newton steps and line search."""
