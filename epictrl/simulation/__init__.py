"""The closed-loop simulator: Plant and Law -> blueprint -> kernel -> Run."""

from epictrl.simulation.entry import check_simulation, default_step, simulate
from epictrl.simulation.law import Law, Table, law_symbol
from epictrl.simulation.observation import Observation
from epictrl.simulation.run import Run

__all__ = ["Law", "Observation", "Run", "Table", "check_simulation", "default_step", "law_symbol", "simulate"]
