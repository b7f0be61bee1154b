"""Arithmetic that never rounds the wrong way: rationals, intervals, and enclosures of expressions and matrices."""
