"""Read matrix files. This package is private."""
