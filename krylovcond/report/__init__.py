"""Show records as text, plots and HTML. This package is private."""
