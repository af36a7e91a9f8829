"""Private. One module for each way into a solver."""
