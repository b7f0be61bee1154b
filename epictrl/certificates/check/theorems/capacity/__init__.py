"""The proof that states stay under a capacity: docs/capacity.md."""
