"""The search for a proof that states stay under a capacity, in floating point."""
