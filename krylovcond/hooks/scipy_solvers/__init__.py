"""Private. Hooks inside SciPy's solvers; docs/architecture.md explains how they get there."""
