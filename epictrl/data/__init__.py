"""Case tables, and fitting a plant to them."""

from epictrl.data.cases import read_cases

__all__ = ["read_cases"]
