"""One class an atom: its value, smoothing, monotonicity and conic form. A kinked atom's are its set's, in `sets`."""
