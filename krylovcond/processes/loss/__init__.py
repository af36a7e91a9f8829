"""Measure or estimate the loss of orthogonality."""
