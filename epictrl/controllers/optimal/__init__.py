"""Optimal control: plans by Pontryagin's principle or by collocation, and model predictive control."""

from epictrl.controllers.optimal.direct import DirectOptimal
from epictrl.controllers.optimal.mpc import MPC
from epictrl.controllers.optimal.sweep import PontryaginSweep

__all__ = ["MPC", "DirectOptimal", "PontryaginSweep"]
