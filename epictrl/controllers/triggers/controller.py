"""u(t) = K x(t_k), updated when the watched vector y has moved too far (Cai, Wang, Wang, Tang and Zhou, 2023)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import sympy as sp

from epictrl.controllers.base import Controller
from epictrl.controllers.gains import check_gain, linear_output
from epictrl.controllers.triggers.watched import watched_sums
from epictrl.model import Plant, checks, symbol
from epictrl.model.functions import Above, Absolute
from epictrl.simulation.law import Array, Law, law_symbol


@dataclass(frozen=True, eq=False, repr=False)
class _Trigger(Controller):
    gain: float | Array
    threshold: float
    dwell: float = 0.0

    _power: ClassVar[int]

    def __post_init__(self) -> None:
        self._set(
            gain=check_gain(self.gain),
            threshold=checks.positive(self.threshold, "threshold"),
            dwell=checks.non_negative(self.dwell, "dwell"),
        )

    def law(self, plant: Plant) -> Law:
        sums = watched_sums(self.gain, plant)
        copies = {name: law_symbol(f"held:{name}") for names in sums for name in names}
        output, params = linear_output(self.gain, plant, copies)
        now = [sp.Add(*map(symbol, names)) for names in sums]
        then = [sp.Add(*(copies[name] for name in names)) for names in sums]
        threshold = law_symbol("threshold")
        moved = _norm([y - held for y, held in zip(now, then, strict=True)])
        read = {copy: symbol(name) for name, copy in copies.items()}
        return Law(
            output=output,
            params={**params, threshold: self.threshold},
            held=read,
            update=read,
            # Strict, so that a loop at rest does not update for ever.
            guard=Above(moved - threshold * _norm(now) ** self._power),
            dwell=self.dwell,
        )


def _norm(vector: Sequence[sp.Expr]) -> sp.Expr:
    return Absolute(vector[0]) if len(vector) == 1 else sp.sqrt(sp.Add(*(entry**2 for entry in vector)))


@dataclass(frozen=True, eq=False, repr=False)
class RelativeTrigger(_Trigger):
    _power = 1


@dataclass(frozen=True, eq=False, repr=False)
class QuadraticTrigger(_Trigger):
    _power = 2
