"""Optimal plans by collocation."""
