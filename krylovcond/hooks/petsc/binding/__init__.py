"""What petsc4py does not offer: some C functions, log events, the C stack, and exceptions that wait for C code."""
