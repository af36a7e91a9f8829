"""Private. Matrices and records on disk."""
