"""The posterior of the counts under a plant's own noise, by a particle filter."""
