"""The same problems through every hook and library, against one dense oracle.

problems.py and drivers.py are the two tables, oracle.py gives the right numbers, and checks.py compares.
faults.py lists the tests that are known to fail.
A new hook is one entry in drivers.py. PETSc's entries need MPI, and are in hooks/petsc/conformance_cases.py.
"""
