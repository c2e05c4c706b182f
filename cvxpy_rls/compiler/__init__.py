"""From CVXPY's expression tree to a graph, and on to a tape. The walker, the graph and the data lie here."""
