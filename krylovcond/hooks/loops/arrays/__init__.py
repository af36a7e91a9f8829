"""Support for loops on the arrays of PyTorch and JAX, which may be batched, traced or compiled."""
