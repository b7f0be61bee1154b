"""`Tiers`, and the design of its thresholds."""

from epictrl.controllers.tiers.controller import Tiers

__all__ = ["Tiers"]
