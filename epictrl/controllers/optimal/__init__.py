"""Optimal control: plans by Pontryagin's principle or by collocation, and model predictive control."""

from epictrl.controllers.optimal.direct.controller import DirectOptimal
from epictrl.controllers.optimal.mpc.controller import MPC
from epictrl.controllers.optimal.sweep.controller import PontryaginSweep

__all__ = ["MPC", "DirectOptimal", "PontryaginSweep"]
