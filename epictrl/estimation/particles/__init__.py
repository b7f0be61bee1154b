"""A bootstrap particle filter on the simulator's own kernels."""
