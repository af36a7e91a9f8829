"""Private. The mathematics of one projection: no state, no logging, no I/O."""
