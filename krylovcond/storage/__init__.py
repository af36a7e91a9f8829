"""Write and read traces on disk. This package is private."""
