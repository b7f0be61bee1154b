"""What a plant does when left alone: equilibria, thresholds, growth rates and long-run behaviour."""

from epictrl.analysis.equilibria.disease_free import disease_free_state
from epictrl.analysis.equilibria.equilibrium import Equilibrium, equilibria
from epictrl.analysis.equilibria.totals import conserved_totals
from epictrl.analysis.linearization import Linearization, linearize
from epictrl.analysis.long_run.amplitude import AmplitudeEquation
from epictrl.analysis.long_run.hopf import HopfReduction, stochastic_hopf
from epictrl.analysis.long_run.simulated import (
    Density,
    Estimate,
    Extinction,
    Stationary,
    extinction,
    stationary,
    time_averages,
)
from epictrl.analysis.lyapunov import generator
from epictrl.analysis.periodic.floquet import Floquet, floquet
from epictrl.analysis.portrait import phase_portrait
from epictrl.analysis.summary import Analysis, analyse
from epictrl.analysis.thresholds.growth import GrowthRates, growth_rates
from epictrl.analysis.thresholds.r0_formula import r0_formula
from epictrl.analysis.thresholds.reproduction import NextGeneration, next_generation, r0, stochastic_r0
from epictrl.analysis.thresholds.scan import ThresholdScan, scan_threshold
from epictrl.analysis.thresholds.sensitivity import r0_sensitivities

__all__ = [
    "AmplitudeEquation",
    "Analysis",
    "Density",
    "Equilibrium",
    "Estimate",
    "Extinction",
    "Floquet",
    "GrowthRates",
    "HopfReduction",
    "Linearization",
    "NextGeneration",
    "Stationary",
    "ThresholdScan",
    "analyse",
    "conserved_totals",
    "disease_free_state",
    "equilibria",
    "extinction",
    "floquet",
    "generator",
    "growth_rates",
    "linearize",
    "next_generation",
    "phase_portrait",
    "r0",
    "r0_formula",
    "r0_sensitivities",
    "scan_threshold",
    "stationary",
    "stochastic_hopf",
    "stochastic_r0",
    "time_averages",
]
