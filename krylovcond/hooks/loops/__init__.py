"""Private. Hooks for a loop that the user shows to the monitor."""
