"""Algebra for formulas that people will read. SymPy has no time-out, so each job is measured before it starts."""
