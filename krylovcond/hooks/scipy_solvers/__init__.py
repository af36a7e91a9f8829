"""Private. Hooks inside SciPy's solvers.

SciPy's callbacks show no coefficients, and wrapping A misses the preconditioner and the shift. So a tap runs the
solver's own code against a private copy of its module's globals. In that copy, one helper that is called at each step
reads the solver's local variables, or ARPACK's workspace.

internals.py lists what this assumes. Each tap also solves a tiny problem with a known answer before its first use. On a
mismatch, the solve runs unwatched with `not_monitored`. To support a new SciPy, run `python tests/run_scipy_suite.py`
and edit that file.

Libraries hold their own references to solvers, so `watch` swaps each function's code object until the last block ends.
hooks/tapped.py lists the modules, which are tapped once they have been imported.
"""
