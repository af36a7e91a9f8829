"""Private. The schedule of a finished solve's checks: which runs next, and within what budget."""
