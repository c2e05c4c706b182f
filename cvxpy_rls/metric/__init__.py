"""L-BFGS and its bases. It knows matrices and what they cost, not the functions that they come from."""
