"""Private. Records as text, plots and HTML."""
