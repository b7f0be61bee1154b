"""Case tables, and fitting a plant to them."""

from epictrl.data.fitting.estimation import fit
from epictrl.data.fitting.result import Fit
from epictrl.data.tables.cases import read_cases

__all__ = ["Fit", "fit", "read_cases"]
