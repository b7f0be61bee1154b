"""The greatest likelihood of the counts under a plant's drift, and the intervals about it."""
