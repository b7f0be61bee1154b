"""Format 1, whose claims were sentences, brought to today's form.

Its evidence is translated, and the checker makes a claim of it. If that is at least what the file says, it takes the
place of the sentences. If not, the certificate is left as it was stored, and does not verify.
"""

import contextlib
import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Literal

import msgspec

from epictrl.certificates.certificate import Certificate
from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.evidence import Evidence, Limit, Proof, Reach, Refutation
from epictrl.certificates.check.setting import Finite, Ratio, Setting, TotalRange
from epictrl.certificates.check.theorem import Matrix, Numbers, Positive
from epictrl.certificates.check.theorems.comparison import Bounds, Comparison, gap_in_closed_form
from epictrl.certificates.check.theorems.growth import Growth
from epictrl.certificates.check.theorems.logarithm import Logarithm
from epictrl.certificates.check.theorems.logistic import LocalExponent, Volterra
from epictrl.certificates.check.theorems.period_map import Instability, MeanGrowth
from epictrl.certificates.check.theorems.quadratic import ClockEvidence, Quadratic, TriggerEvidence
from epictrl.certificates.check.theorems.set_point.spreads import StateBound
from epictrl.certificates.check.theorems.set_point.theorem import SetPointBound, Share
from epictrl.certificates.check.witness import Witness
from epictrl.certificates.claims import Record
from epictrl.certificates.formats.multipliers import refitted
from epictrl.certificates.layout import as_data
from epictrl.errors import InputError
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import round_down
from epictrl.loop.closed import ClosedLoop

# Whether a figure is the stronger for being higher, or lower.
_HIGHER = ("decay_rate", "tau_star", "threshold_star", "safe_radius")
_LOWER = ("overshoot", "bound", "spread")


class _Total(Record, frozen=True):
    states: tuple[str, ...]
    range: tuple[Ratio, Ratio]


class _Setting(Record, frozen=True):
    region: dict[str, tuple[Finite | None, Finite | None]]
    uncertain: dict[str, tuple[Finite, Finite]]
    totals: tuple[_Total, ...]
    unsaturated: bool
    joint: bool = False

    def today(self) -> Setting:
        totals = tuple(TotalRange(each.states, *each.range) for each in self.totals)
        passed = 1.0 if self.unsaturated else None
        return Setting(self.region, self.uncertain, totals, passed, joint=self.joint, from_start=False, monotone=False)


class _Proof(Record, frozen=True):
    method: Literal["comparison", "mean square", "almost sure", "Volterra function", "linearisation"]
    rate: Finite = 0.0
    weights: Numbers = msgspec.field(default_factory=list)
    tangent: Numbers = msgspec.field(default_factory=list)
    P: Matrix = msgspec.field(default_factory=list)
    floor: Finite = 0.0
    overshoot: Finite = 0.0
    threshold: Finite | None = None
    multipliers: Numbers = msgspec.field(default_factory=list)
    horizon: Finite | None = None
    pieces: int = 0
    clock: list[Matrix] = msgspec.field(default_factory=list)

    def today(self, loop: ClosedLoop, setting: Setting) -> Proof:
        if self.method == "comparison":
            return Comparison(self.weights, self.rate)
        if self.method == "almost sure":
            return Logarithm(self.tangent)
        if self.method != "mean square":
            return Volterra() if self.method == "Volterra function" else LocalExponent()
        clock = None if self.horizon is None else ClockEvidence(self.horizon, self.pieces, self.clock)
        trigger = None if self.threshold is None else TriggerEvidence(self.threshold, self.multipliers)
        return refitted(Quadratic(self.P, self.rate, self.floor, self.overshoot, clock, trigger), loop, setting)


class _Refutation(Record, frozen=True):
    witness: Witness
    weights: Numbers | None


class _Limit(Record, frozen=True):
    period: Finite
    witness: Witness


class _Loosest(Record, frozen=True):
    threshold: Finite
    proof: _Proof


class _Evidence(Record, frozen=True):
    """That of a sampled law has `unaided`, `period`, `longest` and `limit`; that of a trigger `own` and `loosest`."""

    setting: _Setting
    refutation: _Refutation | None = None
    unaided: bool | None = None
    period: _Proof | None = None
    longest: _Proof | None = None
    limit: _Limit | None = None
    own: _Proof | None = None
    loosest: _Loosest | None = None

    def today(self, loop: ClosedLoop) -> Evidence:
        setting, own = self.setting.today(), self.period or self.own
        proof = own.today(loop, setting) if own else self._refutation()
        limit = None if self.limit is None else Limit(self.limit.period, self.limit.witness)
        return Evidence(setting, proof, self._reach(loop, setting), limit)

    def _refutation(self) -> Refutation | None:
        if self.refutation is None:
            return None
        witness, weights = self.refutation.witness, self.refutation.weights
        if weights is None:
            return Instability(witness, refutes_unaided=True)
        return Growth(witness, weights) if self.unaided is None else MeanGrowth(witness, weights)

    def _reach(self, loop: ClosedLoop, setting: Setting) -> Reach | None:
        if self.loosest is not None:
            return Reach(self.loosest.threshold, self.loosest.proof.today(loop, setting))
        if self.longest is None:
            return None
        if self.longest.method != "comparison":
            return Reach(self.longest.horizon or 0.0, self.longest.today(loop, setting))
        bounds = Bounds(Enclosure.of(loop, setting, unaided=True))
        gap = gap_in_closed_form(bounds.a_low, bounds.f_low, bounds.names)
        return Reach(round_down(gap, 9), Comparison(self.longest.weights, 0.0))


class _SlidingEvidence(Record, frozen=True):
    region: dict[str, tuple[Finite | None, Finite | None]]
    uncertain: dict[str, tuple[Finite, Finite]]
    centre: dict[str, Ratio]
    passed: list[Share]
    decay_rate: Positive
    states: dict[str, StateBound]

    def today(self) -> Evidence:
        proof = SetPointBound(self.centre, self.passed, self.decay_rate, self.states)
        return Evidence(Setting(self.region, self.uncertain), proof)


def migrated(stored: Certificate) -> Certificate:
    """Raises nothing for evidence that fails. `verify` says what is wrong with it."""
    stored = dataclasses.replace(stored, covers_start=False) if _is_built_in(stored) else stored
    if stored.controller is None or not stored.evidence or not _is_built_in(stored):
        return stored
    with contextlib.suppress(NotProved, InputError, msgspec.ValidationError):
        if "setting" in stored.evidence:
            evidence = msgspec.convert(stored.evidence, _Evidence).today(stored.loop())
            stored = dataclasses.replace(stored, evidence=as_data(evidence))
        elif "centre" in stored.evidence:
            evidence = msgspec.convert(stored.evidence, _SlidingEvidence).today()
            stored = dataclasses.replace(stored, evidence=as_data(evidence))
        proved = stored.controller.check(stored)  # type: ignore[union-attr]
        if _says_at_least(proved, stored):
            return proved
    return stored


def _is_built_in(certificate: Certificate) -> bool:
    """Whether it was checked by epictrl, and not by a method of a controller of the user's own."""
    check = getattr(certificate.controller, "check", None)
    return check is None or check.__module__.startswith("epictrl.")


def _says_at_least(proved: Certificate, stored: Certificate) -> bool:
    # A safe radius was once given for a start outside the set in which it holds. It is now left out there.
    figures = {name: x for name, x in stored.values.items() if name in proved.values or name != "safe_radius"}
    scope = stored.scope == proved.scope or (stored.scope, proved.scope) == ("region", "global")
    as_strong = all(_is_as_strong(name, proved.values.get(name), value) for name, value in figures.items())
    return stored.status == proved.status and scope and as_strong


def _is_as_strong(name: str, proved: Any, stored: Any) -> bool:
    if isinstance(proved, Mapping) and isinstance(stored, Mapping):
        return all(_is_as_strong(name, proved.get(key), value) for key, value in stored.items())
    if not all(isinstance(each, int | float) and not math.isnan(each) for each in (proved, stored)):
        return False
    return proved >= stored if name in _HIGHER else proved <= stored if name in _LOWER else proved == stored
