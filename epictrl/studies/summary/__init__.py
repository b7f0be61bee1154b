"""A study's table, and what it says in words."""
