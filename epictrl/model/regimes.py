"""Regimes: parameters that switch at the jumps of a Markov chain."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from epictrl.errors import InputError, shorten, unknown_name
from epictrl.model import checks
from epictrl.model.events import Assignment, Event, Poisson
from epictrl.model.functions import Above, Where
from epictrl.model.names import check_name, symbol

REGIME = "regime"
"""The name by which expressions read the number of the present regime."""
MAX_REGIMES = 32
_EXAMPLE = "{'rates': [[0, 0.1], [0.3, 0]], 'params': {'beta': [0.1, 0.5]}}"


@dataclass(frozen=True)
class Regimes:
    """The chain. In regime i, a parameter beta of `params` has the value of the plant's parameter beta[i].

    Attributes:
        rates: `rates[i][j]` is the rate of switching from i to j. The diagonal is 0.
        params: The names whose values switch.
        start: The regime at t = 0.
    """

    rates: tuple[tuple[float, ...], ...]
    params: tuple[str, ...]
    start: int

    def __len__(self) -> int:
        return len(self.rates)

    def members(self, name: str) -> list[str]:
        """The parameters that hold this name's value in each regime."""
        return [f"{name}[{regime}]" for regime in range(len(self))]

    def switches(self) -> list[Event]:
        """The chain as events, one for each regime that can be entered."""
        entering = [[sp.Rational(repr(row[target])) for row in self.rates] for target in range(len(self))]
        return [
            Event(
                Poisson(by_regime(rates)), (Assignment(REGIME, sp.Integer(target)),), f"the switch to regime {target}"
            )
            for target, rates in enumerate(entering)
            if any(rates)
        ]


def by_regime(values: Sequence[sp.Expr]) -> sp.Expr:
    """The value that belongs to the present regime. A late report of the regime may lie between two."""
    chosen = values[-1]
    for regime in reversed(range(len(values) - 1)):
        chosen = Where(Above(regime + sp.S.Half - symbol(REGIME)), values[regime], chosen)
    return chosen


def read_regimes(given: Any) -> tuple[Regimes | None, dict[str, float]]:
    """The chain, and the parameters beta[0], beta[1], ... that it brings."""
    options = checks.mapping(given, "regimes", _EXAMPLE)
    if not options:
        return None, {}
    for key in options:
        if key not in ("rates", "params", "start"):
            raise unknown_name(key, ("rates", "params", "start"), "key", "regimes")
    rates = _read_rates(options.get("rates"))
    start = checks.whole(options.get("start", 0), "The regimes' start", 0)
    if start >= len(rates):
        raise InputError(
            f"The regimes' start is {start}, but they are numbered 0 to {len(rates) - 1}. Give one of those."
        )
    switching = checks.mapping(options.get("params"), "The regimes' params", "{'beta': [0.1, 0.5]}")
    regimes = Regimes(rates, tuple(check_name(name, "parameter") for name in switching), start)
    values: dict[str, float] = {}
    for name, each in switching.items():
        if not _is_list(each) or len(each) != len(regimes):
            raise InputError(f"{name} needs a value for each of the {len(regimes)} regimes, not {shorten(each)}.")
        values |= dict(zip(regimes.members(name), each, strict=True))
    return regimes, values


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _read_rates(matrix: Any) -> tuple[tuple[float, ...], ...]:
    """A generator, whose rows add up to 0, is taken too."""
    square = _is_list(matrix) and len(matrix) > 1 and all(_is_list(row) and len(row) == len(matrix) for row in matrix)
    if not square:
        raise InputError(
            f"The regimes' rates must be a square matrix with a row for each of two or more regimes, as in {_EXAMPLE}; "
            f"not {shorten(matrix)}."
        )
    checks.whole(len(matrix), "The number of regimes", 2, MAX_REGIMES)
    rows = []
    for i, row in enumerate(matrix):
        leaving = [
            0.0 if j == i else checks.non_negative(rate, f"The rate from regime {i} to regime {j}")
            for j, rate in enumerate(row)
        ]
        own = checks.finite(row[i], "A rate of the regimes")
        if own and not math.isclose(-own, sum(leaving), rel_tol=1e-9):
            raise InputError(
                f"The regimes' rates[{i}][{i}] is {own:g}, but must be 0 or minus the rest of its row. The matrix "
                "holds rates per unit of time, not chances, and rates[i][j] is from i to j."
            )
        rows.append(tuple(leaving))
    return tuple(rows)
