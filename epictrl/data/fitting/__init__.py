"""Fitting a plant to counts."""
