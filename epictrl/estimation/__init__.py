"""Estimates of a plant's state from its reports."""
