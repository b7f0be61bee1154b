"""What a plant does when left alone: equilibria, thresholds, growth rates and long-run behaviour."""

from epictrl.analysis.disease_free import disease_free_state
from epictrl.analysis.equilibria import Equilibrium, equilibria
from epictrl.analysis.growth import GrowthRates, growth_rates
from epictrl.analysis.linearization import Linearization, linearize
from epictrl.analysis.reproduction import NextGeneration, next_generation, r0, stochastic_r0
from epictrl.analysis.totals import conserved_totals

__all__ = [
    "Equilibrium",
    "GrowthRates",
    "Linearization",
    "NextGeneration",
    "conserved_totals",
    "disease_free_state",
    "equilibria",
    "growth_rates",
    "linearize",
    "next_generation",
    "r0",
    "stochastic_r0",
]
