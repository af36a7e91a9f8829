"""`krylovcond run`: start the real interpreter with a hook, and report when it exits.

The launcher checks its arguments, prepares the files, and replaces itself with the interpreter; Windows cannot, so
there the program is its child. It puts startup/ first in PYTHONPATH and its settings in KRYLOVCOND_RUN_*, so that
every Python of the job runs hook.py. Workers and ranks append to one trace under a lock, so nothing depends on how
they end.

The program may set up NumPy's environment itself, and may never need NumPy. So only `watcher` and `report` import
anything that Python does not load at start-up, and they are imported late. The *leader* is the process that was
started first and that reports.

It relies on two private names of Python, `ModuleSpec._initializing` and `threading._SHUTTING_DOWN`.
"""
