"""The tape, and the values, gradients and checks that each method's oracle reads from it."""
