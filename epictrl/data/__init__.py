"""Case tables, and fitting a plant to them."""

from epictrl.data.cases import read_cases
from epictrl.data.fitting import fit
from epictrl.data.result import Fit

__all__ = ["Fit", "fit", "read_cases"]
