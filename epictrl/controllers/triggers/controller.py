"""u(t) = K x(t_k), updated when the watched vector y has moved too far (Cai, Wang, Wang, Tang and Zhou, 2023)."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

import sympy as sp

from epictrl.certificates.certificate import Certificate, NotProved
from epictrl.controllers.base import Controller, Ranges
from epictrl.controllers.gains import check_gain, gain_matrix, linear_output
from epictrl.controllers.steps import in_two_steps
from epictrl.controllers.triggers.watched import watched_sums
from epictrl.errors import DesignError
from epictrl.loop.law import Array, Law, law_symbol
from epictrl.model import Plant, checks, symbol
from epictrl.model.functions import Above, Absolute

if TYPE_CHECKING:
    from epictrl.certificates.setting import Setting
    from epictrl.controllers.triggers.rule import Rule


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

    def _rule(self, plant: Plant) -> Rule:
        from epictrl.controllers.triggers.rule import Rule

        gain_matrix(self.gain, plant)
        return Rule(plant, self.gain, self._power, self.dwell)

    def certify(
        self, plant: Plant, region: Ranges | None = None, *, uncertain: Ranges | None = None, solver: str | None = None
    ) -> Certificate:
        """Prove that the infected states die out or, if none is marked, that the state tends to 0.

        The values are `decay_rate`, `overshoot` where an envelope is proved, and `threshold_star`, the largest
        threshold found to be certified with the same scope. The arguments are those of `SampledFeedback.certify`.
        """
        from epictrl.certificates import lmi
        from epictrl.certificates.setting import Setting
        from epictrl.controllers.triggers import logistic, proof

        rule, asked, solver = self._rule(plant), Setting.asked(plant, region, uncertain), lmi.check_solver(solver)
        try:
            evidence = proof.find_evidence(rule, self.threshold, asked, solver)
            certificate = proof.supported(self, rule, self.threshold, evidence)
        except NotProved as obstacle:
            certificate = Certificate.inconclusive(plant, self, str(obstacle))
        return dataclasses.replace(certificate, published=logistic.published_conditions(rule, self.threshold))

    def check(self, certificate: Certificate) -> Certificate:
        from epictrl.controllers.triggers import proof

        return proof.supported(self, self._rule(certificate.plant), self.threshold, certificate.evidence)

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
        from epictrl.certificates import lmi
        from epictrl.certificates.setting import Setting

        draft = cls(gain, 1.0, dwell)
        rule, asked, solver = draft._rule(plant), Setting.asked(plant, region, uncertain), lmi.check_solver(solver)
        return lambda: draft._loosened(rule, asked, solver)

    def _loosened(self, rule: Rule, asked: Setting, solver: str | None) -> Self:
        from epictrl.controllers.triggers import proof

        try:
            return self.replace(threshold=proof.loosest_threshold(rule, asked, solver))
        except NotProved as obstacle:
            raise DesignError(f"No threshold is certified for this gain. {obstacle}") from None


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
    """

    _power = 1


@dataclass(frozen=True, eq=False, repr=False)
class QuadraticTrigger(_Trigger):
    """Linear feedback that is held until |y - y(t_k)| > threshold |y|^2. The arguments are as for `RelativeTrigger`.

    The gaps shrink as y falls, so without a dwell time the law ends up updating at every step.
    """

    _power = 2
