"""Private. Matrix files."""
