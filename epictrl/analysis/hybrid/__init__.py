"""A few cases under seasons, pulses, regimes and random jumps: one linear system that flows and jumps."""
