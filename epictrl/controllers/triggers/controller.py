"""u(t) = K x(t_k), updated when the watched vector y has moved too far (Cai, Wang, Wang, Tang and Zhou, 2023)."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import sympy as sp

from epictrl.controllers.base import OMIT_DEFAULT, Controller, Ranges
from epictrl.controllers.gains import check_gain, check_offset, linear_output
from epictrl.controllers.steps import in_two_steps
from epictrl.controllers.triggers.watched import watched_sums
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.law import Array, Law, law_symbol
from epictrl.model import Plant, checks, symbol
from epictrl.model.functions import Above, Absolute


@dataclass(frozen=True, eq=False, repr=False)
class _Trigger(Controller):
    gain: float | Array
    threshold: float
    dwell: float = 0.0
    offset: float | Array = dataclasses.field(default=0.0, metadata=OMIT_DEFAULT)

    _power: ClassVar[int]

    def __post_init__(self) -> None:
        self._set(
            gain=check_gain(self.gain),
            threshold=checks.positive(self.threshold, "threshold"),
            dwell=checks.non_negative(self.dwell, "dwell"),
            offset=check_offset(self.offset),
        )

    def law(self, plant: Plant) -> Law:
        sums = watched_sums(self.gain, plant)
        copies = {name: law_symbol(f"held:{name}") for names in sums for name in names}
        output, params = linear_output(self.gain, plant, copies, self.offset)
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

    @classmethod
    @in_two_steps
    def design(
        cls,
        plant: Plant,
        gain: float | Array,
        dwell: float = 0.0,
        *,
        region: Ranges | None = None,
        uncertain: Ranges | None = None,
        solver: str | None = None,
    ) -> Callable[[], Self]:
        """The trigger with the loosest threshold that is certified for this gain, saturation included.

        A merely local claim does not count. Raises `DesignError`, with the cause, if there is none.
        """
        from epictrl.certificates.asking import asked_setting
        from epictrl.certificates.search.lmi import check_solver
        from epictrl.controllers.triggers.design import loosest_threshold

        draft = cls(gain, 1.0, dwell)
        loop, asked, solver = ClosedLoop.of(plant, draft), asked_setting(plant, region, uncertain), check_solver(solver)
        return lambda: draft.replace(threshold=loosest_threshold(loop, asked, solver))


def _norm(vector: Sequence[sp.Expr]) -> sp.Expr:
    return Absolute(vector[0]) if len(vector) == 1 else sp.sqrt(sp.Add(*(entry**2 for entry in vector)))


@dataclass(frozen=True, eq=False, repr=False)
class RelativeTrigger(_Trigger):
    """Linear feedback that is held until |y - y(t_k)| > threshold |y|.

    Args:
        gain: A number that multiplies the total infected, which is then y. Or the matrix K, inputs by states: y is
            then the states that it reads or, on a plant with no infected states, the whole state.
        threshold: The relative error that calls for an update.
        dwell: The least time between updates.
        offset: The input where there are no cases, so that u = offset + K x: one number, or one for each input.
    """

    _power = 1


@dataclass(frozen=True, eq=False, repr=False)
class QuadraticTrigger(_Trigger):
    """Linear feedback that is held until |y - y(t_k)| > threshold |y|^2. The arguments are as for `RelativeTrigger`.

    The gaps shrink as y falls, so without a dwell time the law ends up updating at every step.
    """

    _power = 2
