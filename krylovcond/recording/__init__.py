"""Private. What all hooks share: the recorder and its guard, the checks, call sites, ranks, the log, the history."""
