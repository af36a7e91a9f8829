"""Private. Decide which checks a finished solve gets, run them, and note what they find."""
