"""Where a plant comes to rest, and the totals that it conserves."""
