"""`Decisions`: a sampled law as a machine with finitely many modes, which reads the band of each report.

Proof: docs/capacity.md, "The law as a machine".
"""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from epictrl.certificates.check.theorems.capacity.outbreak import Outbreak, Regime
from epictrl.certificates.check.theorems.capacity.reports import error_variance
from epictrl.certificates.check.theorems.capacity.ties import Rounded
from epictrl.certificates.check.theorems.capacity.walk import Chances, Slices, rounded_up
from epictrl.exact.box import Box
from epictrl.exact.intervals import NON_NEGATIVE, ONE, UNIT, ZERO, End, Interval
from epictrl.exact.obstacles import NotProved, TooLarge
from epictrl.loop.commands import before_update, error_of
from epictrl.model import symbol
from epictrl.model.evaluation import subexpressions
from epictrl.model.functions import Above, AtLeast, IsZero

MAX_MODES = 256
_MOST_CASES, _MOST_COMPARISONS = 16, 2 * 10**7
_REPORT = symbol("capacity:report")


class Mode(NamedTuple):
    """The regime in force and those that wait; and the range of each of the law's own states."""

    queue: tuple[Regime, ...]
    memory: tuple[Interval, ...]


class Decisions:
    """Args:
        cuts: The reports of `state`, rising, at which one band ends and the next begins.

    Attributes:
        opening: The modes before each sample that sees the start.
        undecided, decided: Those before and after each later decision.
    """

    def __init__(self, outbreak: Outbreak, state: str, cuts: Sequence[Fraction]) -> None:
        commands, box = outbreak.domain.commands, Rounded.of(outbreak.box)
        if commands.reads_between_updates:
            raise NotProved("The law reads the present between its samples, so its commands are not decided ahead.")
        if outbreak.samples_of_start() > MAX_MODES:
            raise TooLarge(f"more than {MAX_MODES} commands would wait at once")
        self.outbreak, self.cuts, self.noisy = outbreak, cuts, error_of(state) in outbreak.errors
        self._own, self._read = list(commands.memory), _REPORT if self.noisy else symbol(state)
        # A law reads a noisy state only as the state times its error.
        in_report = {symbol(state): _REPORT / error_of(state)} if self.noisy else {}
        self._commands = [each.xreplace(in_report) for each in outbreak.commands]
        self._changes = [each.change.xreplace(in_report) for each in commands.memory.values()]
        nodes = subexpressions([*self._commands, *self._changes])
        self._conditions = [node for node in nodes if isinstance(node, Above | AtLeast | IsZero)]
        self._bands = [band.clipped(box.enclose(self._read) & NON_NEGATIVE) for band in between(cuts)]
        self._answers = functools.cache(self._answers_to)

        modes, self.opening = [Mode((), self._kept(box.enclose(each.start) for each in commands.memory.values()))], []
        for _ in range(outbreak.samples_of_start()):
            self.opening.append(modes)
            modes = self._all_after(modes)
        self.undecided, self.decided = modes, self._all_after(modes)
        while new := [mode for mode in dict.fromkeys(map(taken_effect, self.decided)) if mode not in self.undecided]:
            self.undecided = self.undecided + new
            self.decided = self._all_after(self.undecided)

    def after(self, mode: Mode, band: int) -> list[Mode]:
        """The modes that a report in this band can lead to."""
        last = mode.queue[-1] if mode.queue else None
        return [Mode((*mode.queue, regime), memory) for regime, memory in self._answers(last, mode.memory, band)]

    def _all_after(self, modes: list[Mode]) -> list[Mode]:
        found: dict[Mode, None] = {}
        for mode, band in itertools.product(modes, range(len(self._bands))):
            found |= dict.fromkeys(self.after(mode, band))
            if len(found) > MAX_MODES:
                raise TooLarge(f"the law would have more than {MAX_MODES} modes")
        return list(found)

    def _answers_to(
        self, last: Regime | None, memory: tuple[Interval, ...], band: int
    ) -> list[tuple[Regime, tuple[Interval, ...]]]:
        known = dict(zip(self._own, memory, strict=True)) | {self._read: self._bands[band]}
        if last is not None:
            known |= dict(zip(map(before_update, self.outbreak.plant.inputs), last, strict=True))
        answers = (
            (self.outbreak.applied(list(map(box.enclose, self._commands))), self._kept(map(box.enclose, self._changes)))
            for box in self._cases(Rounded.of(self.outbreak.box).changed(known))
        )
        return list(dict.fromkeys(answers))

    def _cases(self, box: Box) -> list[Box]:
        """A condition is 0 or 1, and nothing between. So one that the box leaves open is taken both ways."""
        boxes = [box]
        for condition in self._conditions:
            if len(boxes) < _MOST_CASES:
                split = [each for each in boxes if each.enclose(condition) == UNIT]
                both = [each.changed({condition: value}) for each in split for value in (ZERO, ONE)]
                boxes = [each for each in boxes if each not in split] + both
        return boxes

    def _kept(self, memory: Iterable[Interval]) -> tuple[Interval, ...]:
        """What is not known exactly is forgotten, so that the modes are few."""
        box = self.outbreak.box
        return tuple(each if each.is_point else box.enclose(name) for name, each in zip(self._own, memory, strict=True))


def between(cuts: Sequence[Fraction]) -> list[Interval]:
    """All numbers, in pieces that end at these."""
    ends: list[End] = [-math.inf, *cuts, math.inf]
    return list(itertools.starmap(Interval, itertools.pairwise(ends)))


def taken_effect(mode: Mode) -> Mode:
    """After the sample that ends the first regime."""
    return Mode(mode.queue[1:], mode.memory)


class Reports:
    """The bands that a report of each cell can lie in, for a row of cells of ln x that ends at ln `level`."""

    def __init__(self, decisions: Decisions, level: Fraction, width: Fraction, cells: int, depth: Fraction) -> None:
        per_cell, variance = Interval.of(1 / width), error_variance(decisions.outbreak) if decisions.noisy else ZERO
        self.decisions, self.slices = decisions, Slices.of(variance * per_cell**2, depth)
        if cells * len(self.slices.chances) * (len(decisions.cuts) + 1) > _MOST_COMPARISONS:
            raise TooLarge("the reports would have too many slices")
        # Each cut, less the mean of the error's logarithm, on a scale on which the top of cell i is i.
        places = [(Interval.of(cut / level).log() + variance * Interval.of(0.5)) * per_cell for cut in decisions.cuts]
        lows = [math.floor(each.low) + cells - 1 for each in places]
        highs = [math.ceil(each.high) + cells - 1 for each in places]

        bottoms = np.arange(cells)[:, None] - 1 + self.slices.first + np.arange(len(self.slices.chances))
        first = sum((bottoms >= high for high in highs), np.zeros_like(bottoms))
        last = sum((bottoms + 1 + self.slices.width > low for low in lows), np.zeros_like(bottoms))
        first[0] = 0  # cell 0 is open below
        # For each run of bands and each cell, the chance of the slices that meet just those.
        self.chances = {
            range(a, b + 1): (last == b) * (first == a) @ self.slices.chances
            for a in np.unique(first)
            for b in np.unique(last[first == a])
        }

    def options(self, before: list[Mode], after: list[Mode]) -> list[dict[tuple[int, ...], Chances]]:
        """For each mode `before` a decision: sets of places in `after`, with the chance of each in each cell."""
        table = []
        for mode in before:
            row: dict[tuple[int, ...], Chances] = {}
            for bands, chances in self.chances.items():
                places = tuple(sorted({after.index(x) for band in bands for x in self.decisions.after(mode, band)}))
                row[places] = row.get(places, 0) + chances
            table.append(row)
        return table

    def before(self, after: Chances, options: list[dict[tuple[int, ...], Chances]]) -> Chances:
        """V before a decision from V after it."""
        values = [sum(chances * after[:, places].max(axis=1) for places, chances in row.items()) for row in options]
        return rounded_up(np.stack(values, axis=1) + self.slices.outside)
