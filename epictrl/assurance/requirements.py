"""Requirements: conditions on the metrics of one path, such as "cases <= 12"."""

from collections.abc import Iterable, Mapping

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from epictrl.errors import InputError, shorten
from epictrl.loop.law import Array
from epictrl.model import Plant, symbol
from epictrl.model.evaluation import evaluate, symbols_in
from epictrl.model.functions import is_condition
from epictrl.model.parser import parse
from epictrl.simulation.setup import METRICS


def usual_metrics(plant: Plant) -> list[str]:
    """Those that every run of this plant has, whatever its law and its integrals."""
    return [*METRICS, *(f"final_{name}" for name in (*plant.readable, *plant.stages))]


def read_requirement(text: str, plant: Plant, metrics: Iterable[str]) -> sp.Expr:
    """A date in it stands for its time, as in "extinction_time <= 2021-03-01"."""
    try:
        condition = parse(plant.calendar.with_times(text), {name: symbol(name) for name in metrics}, "require")
    except InputError as error:
        raise InputError(f"{error} A requirement is on a path's metrics; limit a state with capacity=.") from None
    if not is_condition(condition) or not symbols_in([condition]):
        raise InputError(f"require must compare a path's metrics, as 'cases <= 12' does, unlike {shorten(text)}.")
    return condition


def unmet(conditions: Iterable[sp.Expr], metrics: Mapping[str, Array]) -> NDArray[np.bool_]:
    """The paths that miss some condition.

    A comparison with a metric that a path lacks, such as the time of an extinction that never came, is false.
    """
    values = {symbol(name): each for name, each in metrics.items()}
    missed = np.zeros(len(metrics["peak"]), bool)
    for condition in conditions:
        missed |= np.asarray(evaluate([condition], values)[0]) != 1
    return missed
