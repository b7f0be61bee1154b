"""The code that is generated for each closed loop."""
