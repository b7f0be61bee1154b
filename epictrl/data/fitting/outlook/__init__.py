"""What a fit says of today, and of the reports to come."""
