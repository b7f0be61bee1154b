"""Takagi-Sugeno fuzzy, non-PDC integral sliding mode: the model, the controller and its design."""

from epictrl.controllers.fuzzy.controller import FuzzySlidingMode
from epictrl.controllers.fuzzy.model import TakagiSugeno
from epictrl.controllers.fuzzy.sector import takagi_sugeno

__all__ = ["FuzzySlidingMode", "TakagiSugeno", "takagi_sugeno"]
