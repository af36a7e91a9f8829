"""`krylovcond run`: start the real interpreter with a hook, and report when it exits. docs/how-to/run.md says how.

The program may set up NumPy's environment itself, and may never need NumPy. So only `watcher` and `report` import
anything that Python does not load at start-up, and they are imported late. The *leader* is the process that was
started first and that reports.
"""
