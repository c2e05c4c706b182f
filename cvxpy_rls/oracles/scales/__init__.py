"""A problem's natural sizes: of its variables, of its unit of length, and of each node's smoothing."""
