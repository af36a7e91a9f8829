"""`krylovcond run`: start the real interpreter with a hook, and report when it exits. docs/run.md says how.

The program may set up NumPy's environment itself, and may never need NumPy. So only `watcher` and `report` import
anything that a bare Python has not, and they load late.
"""
