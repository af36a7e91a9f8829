"""Private. Checks of an answer, on operators and vectors. Nothing here knows a solver's insides."""
