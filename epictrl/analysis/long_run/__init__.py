"""What a noisy plant does in the long run."""
