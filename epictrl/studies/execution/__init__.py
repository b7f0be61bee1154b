"""Doing a study's work, and keeping its results."""
