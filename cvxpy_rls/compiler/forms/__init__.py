"""From a graph to the program that a method solves: the penalised form, the paper's, and their linker."""
