"""Comparisons, sweeps and tuning, from Python or from a study file."""

from epictrl.studies.comparison import compare, sweep
from epictrl.studies.execution.cluster import dask_executor
from epictrl.studies.reader import load_study
from epictrl.studies.results import Results, load_results
from epictrl.studies.spec.design import Design
from epictrl.studies.study import Study
from epictrl.studies.summary.pareto import pareto_front
from epictrl.studies.tuning.tuner import Tuning, tune

__all__ = [
    "Design",
    "Results",
    "Study",
    "Tuning",
    "compare",
    "dask_executor",
    "load_results",
    "load_study",
    "pareto_front",
    "sweep",
    "tune",
]
