"""The passes over the state and adjoint equations, in numba."""
