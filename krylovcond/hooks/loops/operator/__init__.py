"""Watch a loop that cannot be edited through a stand-in for its matrix, whose products show the steps.

A product passes through stand_in.py, watcher.py, reader.py and chain.py, and then a follower records its step.
"""
