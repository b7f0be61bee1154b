"""Plants whose rates or inputs repeat in time."""
