"""The proofs about periodic loops: docs/seasons.md."""
