"""For a loop that calls the monitor with its vectors or its coefficients."""
