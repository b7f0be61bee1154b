"""The solver of an MPC, in numba. It is compiled once for all problems."""
