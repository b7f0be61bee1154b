"""The integral sliding-mode law as data, from which both the simulator's expressions and the proof are built."""
