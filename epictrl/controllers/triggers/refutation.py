"""A trigger is refuted where even the most that it can remove lets small outbreaks grow (docs/proofs.md)."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from epictrl.certificates.certificate import NotProved
from epictrl.certificates.exact import Exact, rational, rationals, round_down
from epictrl.certificates.linearised import Linearised, linearisations
from epictrl.certificates.setting import Setting
from epictrl.controllers.triggers.rule import Rule


def _closed_loops(rule: Rule, threshold: float, linearised: Linearised) -> list[list[Exact]]:
    """[A, G_1, ...] of the closed loop, at each end of the range of y(t_k)/y."""
    loop = linearised.loop
    n, matrices = len(loop.block), linearised.low
    if (
        not rule.plant.compartmental
        or len(rule.factors(loop)[0]) > 1
        or not all(map(np.array_equal, matrices, linearised.high))
    ):
        raise NotProved("Only a trigger on one sum of compartments, with rational rates, is refuted.")
    if n == 1 and not loop.noisy:
        ratios = Fraction(0), Fraction(1)  # cases that only rise stay above their last sample
    elif rule.dwell:
        raise NotProved("During the dwell time nothing bounds the held value.")
    else:
        spread = rational(threshold) if rule.power == 1 else Fraction(0)
        ratios = max(1 - spread, Fraction(0)), 1 + spread
    return [[m[:, :n] + ratio * m[:, n:] @ loop.gain for m in matrices] for ratio in ratios]


def propose(rule: Rule, threshold: float, asked: Setting) -> dict[str, Any] | None:
    for linearised in linearisations(rule.plant, rule.matrix, asked):
        try:
            lowest = np.minimum(*(drift.astype(float) for drift, *_ in _closed_loops(rule, threshold, linearised)))
            values, vectors = np.linalg.eig(lowest.T)
            evidence = {"witness": linearised.witness, "weights": np.abs(vectors[:, values.real.argmax()]).tolist()}
            check(rule, threshold, linearised, evidence)
        except NotProved:
            continue
        return evidence
    return None


def check(rule: Rule, threshold: float, linearised: Linearised, evidence: Mapping[str, Any]) -> str:
    """The claim that the evidence proves."""
    loop, ends = linearised.loop, _closed_loops(rule, threshold, linearised)
    weights = rationals(evidence["weights"], (len(loop.block),))
    if min(weights) <= 0 or any(weights @ push.direction < 0 for push in loop.pushes):
        raise NotProved("The weights must be positive, and no limited flow may lower the weighted cases.")
    if len(weights) == 1:
        rate = min(drift.item() - sum(g.item() ** 2 for g in noises) / Fraction(2) for drift, *noises in ends)
        sense, growing = "", f"ln {loop.subject} has a drift of more than"
    else:
        rate = min(min(weights @ drift / weights) for drift, *_ in ends)
        sense, growing = " in the mean" * loop.noisy, "a weighted sum of the cases grows at a rate of more than"
    if rate <= 0:
        raise NotProved("Small outbreaks are not shown to grow.")
    shown = round_down(rate * Fraction(999, 1000), 3)
    failure = f"{loop.subject} does not die out at a uniform exponential rate{sense}"
    return f"{failure}: near {linearised.place}, {growing} {shown!r}."
