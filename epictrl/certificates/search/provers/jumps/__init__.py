"""The search for proofs about plants with regimes, events or whole people."""
