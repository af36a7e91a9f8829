"""Private. Checks of an answer. Each takes operands, vectors and numbers, and returns a result from `results`."""
