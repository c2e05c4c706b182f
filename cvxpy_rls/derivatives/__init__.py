"""Derivatives of a solution in the problem's constants, by implicit differentiation of its optimality conditions."""
