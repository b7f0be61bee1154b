"""The theorem about a set point. Begin with `theorem.SetPointBound`."""
