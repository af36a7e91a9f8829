"""Private. Traces on disk."""
