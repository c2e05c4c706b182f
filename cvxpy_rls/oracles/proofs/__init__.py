"""The proofs of `infeasible` and `unbounded`. Each entry is judged against the rounding of its own terms."""
