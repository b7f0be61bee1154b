"""An independent judge of certificates. Only `trial.py` imports epictrl, and only the public calls that it judges."""
