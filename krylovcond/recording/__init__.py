"""Private. What all hooks share: the recorder and its guard, the checks, call sites, ranks, the log, the history.

A *tap* is the object that listens to one call of a library's solver. That call takes this path:

1. lifecycle.py opens a record. With ``sample=True``, sampling.py decides by count which solves get a tap.
2. The tap hands coefficients and vectors to a class of processes/, which reports each step. This runs inside `guard`,
   which turns our exceptions into a `not_monitored` finding. `on_step` runs outside it, so the user's exceptions pass.
3. When the solver returns, checks/ asks diagnosis/doubts.py what is in doubt, runs the checks that `verify` allows, and
   stores their results as *evidence*.
4. The rules judge the record alone, so a saved trace needs no operator. Those of diagnosis/outcome.py may overrule the
   solver's own status.
5. capture.py may save the solve as a case, which `check` repeats and hands to cure/. That writes each candidate as
   Python, and runs the code exactly as it will be printed.

Under MPI, every reduction also says whether a rank has failed, so that all ranks stop together.
"""
