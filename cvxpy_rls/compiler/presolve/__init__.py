"""From a graph to one that is cheaper to solve, and back: a reduction a file, in the order of `reduce`.

They work on a `flat` table, with `shapes`, `signs` and `pieces` to read it, and leave a `trail` for the way back.
"""
