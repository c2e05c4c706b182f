"""A working set of rows: which of a tall atom's rows are kept, and the thin tape that has only those."""
