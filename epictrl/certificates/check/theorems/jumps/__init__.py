"""Extinction with regimes, events and whole people. The proofs are in docs/jumps.md."""
