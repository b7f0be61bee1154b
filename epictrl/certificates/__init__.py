"""Certificates: claims about a closed loop, with evidence that exact arithmetic can check."""

from epictrl.certificates.certificate import Certificate

__all__ = ["Certificate"]
