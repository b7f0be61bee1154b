"""The closed-loop simulator: Plant and Law -> blueprint -> kernel -> Run."""

from epictrl.simulation.entry import check_simulation, default_step, simulate
from epictrl.simulation.run import Run

__all__ = ["Run", "check_simulation", "default_step", "simulate"]
