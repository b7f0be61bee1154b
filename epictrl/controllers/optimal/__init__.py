"""Optimal control: plans by Pontryagin's principle or by collocation, and model predictive control."""

from epictrl.controllers.optimal.sweep import PontryaginSweep

__all__ = ["PontryaginSweep"]
