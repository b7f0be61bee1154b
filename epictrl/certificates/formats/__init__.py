"""Reading saved certificates, in today's format and in the first."""
