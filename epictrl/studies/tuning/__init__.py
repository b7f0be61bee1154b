"""The best values of a controller's arguments."""
