"""Private. Trials of changes to a solver's call, on the user's own problem. `search.cure` is the way in."""
