"""The taps of PETSc's linear solvers."""
