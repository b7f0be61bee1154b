"""A closed loop as a symbolic value: the law, what it sees, and the plant that it drives."""
