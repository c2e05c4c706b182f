"""From a graph to the program that a method solves: the default's form, the paper's, and their linker."""
