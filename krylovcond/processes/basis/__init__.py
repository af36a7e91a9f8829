"""Follow a basis as it grows, and project on it however far from orthogonal it is."""
