"""The Krylov and Gram-Schmidt processes: a solver's numbers and vectors go in, and measured steps come out."""
