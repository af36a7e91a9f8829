"""Private. Hooks inside SciPy's solvers; docs/background/architecture.md explains how they get there."""
