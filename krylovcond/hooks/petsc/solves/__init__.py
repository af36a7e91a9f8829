"""Find the solves that a block watches, and take each through its life cycle."""
