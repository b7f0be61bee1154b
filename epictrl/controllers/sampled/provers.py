"""The two proofs for sampled feedback behind one interface: by comparison without noise, and by a clock with it."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from epictrl.certificates.attempts import loops_to_try
from epictrl.certificates.certificate import NotProved
from epictrl.certificates.exact import identity, round_down
from epictrl.certificates.loop import Loop, block_of, noise_reaches_block
from epictrl.certificates.mean_square import MeanSquare, Proof
from epictrl.certificates.memo import remembered
from epictrl.certificates.polynomials import value_range
from epictrl.certificates.quadratic import check_size
from epictrl.certificates.search import largest
from epictrl.certificates.setting import Setting
from epictrl.controllers.sampled.positive import Positive
from epictrl.loop.law import Array
from epictrl.model import Plant


class Comparison:
    addition = ", and cases stay non-negative with no flow out of them limited"

    def __init__(self, loop: Loop, solver: str | None = None) -> None:
        self.loop, self.method = loop, Positive(loop)

    def at_period(self, period: float) -> Proof | None:
        return self.method.propose(period) if period <= self.method.longest_gap() else None

    def reaches(self, period: float, rate: float) -> bool:
        proof = self.at_period(period)
        return proof is not None and proof["rate"] >= rate

    def longest(self) -> Proof | None:
        self.method.longest_gap()
        return self.method.propose(None)

    def check(self, proof: Mapping[str, Any], period: float) -> dict[str, float]:
        return self.method.check(proof, period)

    def check_longest(self, proof: Mapping[str, Any]) -> float:
        self.method.check(proof, None)
        return self.gap_of(proof)

    def gap_of(self, proof: Mapping[str, Any]) -> float:
        return round_down(self.method.longest_gap(), 9)


class Clock:
    addition = ""

    def __init__(self, loop: Loop, solver: str | None = None) -> None:
        driven = np.flatnonzero([row.any() for row in loop.gain]) if loop.gain.any() else [0]
        self.loop, self.solver = loop, solver
        self.method = MeanSquare(loop, loop.gain[driven], identity(len(loop.gain))[:, driven], solver)
        _ = self.method.system.grid  # refuses a problem that is too large

    def at_period(self, period: float) -> Proof | None:
        horizons = dict.fromkeys((self.method.well_posed(period), period))
        return next(filter(None, (self.method.fastest(horizon, None) for horizon in horizons)), None)

    def reaches(self, period: float, rate: float) -> bool:
        return self.method.propose(self.method.well_posed(period), None, rate) is not None

    def longest(self) -> Proof | None:
        def search() -> Proof | None:
            found = largest(lambda period: self.method.propose(period, None), 1 / self.method.scaled.speed)
            return None if found is None else found[1]

        return remembered(self.loop, ("tau_star", self.solver), search)

    def check(self, proof: Mapping[str, Any], period: float) -> dict[str, float]:
        return self.method.check(proof, period, None)

    def check_longest(self, proof: Mapping[str, Any]) -> float:
        if not proof["horizon"] > 0:
            raise NotProved("The proof covers no gap.")
        self.method.check(proof, proof["horizon"], None)
        return self.gap_of(proof)

    def gap_of(self, proof: Mapping[str, Any]) -> float:
        return float(proof["horizon"])


Prover = Comparison | Clock


def by_comparison(plant: Plant, setting: Setting, unaided: bool) -> bool:
    """Without noise, extinction includes that cases stay non-negative unaided."""
    return unaided and bool(plant.compartmental or plant.infected) and not noise_reaches_block(plant, setting)


def crossed_drain(plant: Plant, gain: Array, asked: Setting) -> str | None:
    """In words, where the gain drains one compartment in proportion to another, as a plain gain on SEIR does."""
    if plant.compartmental and len(block_of(plant)) > 1 and by_comparison(plant, asked, True):
        with contextlib.suppress(NotProved):
            loop = next(loops_to_try(plant, gain, asked))
            for (i, j), entry in np.ndenumerate(loop.feedback):
                if i != j and value_range(entry, loop.box).low < 0:
                    return f"{loop.block[i]} in proportion to {loop.block[j]}"
    return None


def prover_for(plant: Plant, gain: Array, setting: Setting, unaided: bool) -> Prover:
    positive = by_comparison(plant, setting, unaided)
    return (Comparison if positive else Clock)(Loop(plant, gain, setting, unaided=positive))


def provers_to_try(plant: Plant, gain: Array, asked: Setting, unaided: bool, solver: str | None) -> Iterator[Prover]:
    """Raises `NotProved` at the end if no setting could even be tried."""
    positive = by_comparison(plant, asked, unaided)
    if not positive:
        check_size(len(block_of(plant)), int(gain.any(axis=1).sum()))
    obstacles, tried = [], False
    for loop in loops_to_try(plant, gain, asked, unaided=positive):
        try:
            prover = (Comparison if positive else Clock)(loop, solver)
        except NotProved as obstacle:
            obstacles.append(obstacle)
        else:
            tried = True
            yield prover
    if not tried:
        raise obstacles[0]
