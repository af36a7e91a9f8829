"""For a loop that cannot be edited: a stand-in for its matrix, whose products show the steps."""
