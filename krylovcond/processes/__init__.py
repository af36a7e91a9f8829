"""Private. The Krylov processes: numbers and vectors in, steps out. Nothing here knows which solver it serves."""
