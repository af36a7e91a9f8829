"""Private. Tools for reading another package's Python code as it runs, without changing what it does."""
