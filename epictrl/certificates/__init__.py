"""Certificates: claims about a closed loop, with evidence that exact arithmetic can check."""
