"""Private. What all hooks share: the recorder and its guard, feeds, call sites, ranks, the log, the history."""
