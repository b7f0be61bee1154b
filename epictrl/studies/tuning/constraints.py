"""An inequality in a candidate's figures, and how far sampling error could move it."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import sympy as sp
from scipy.special import ndtri

from epictrl.errors import InputError, shorten
from epictrl.model import evaluate, parse, symbol
from epictrl.model.calendar import Calendar

Figures = Mapping[str, float]
_ENDS = ("_low", "_high")


@dataclass(frozen=True)
class Constraint:
    """`lesser < greater`, or `<=` if `text` has it so."""

    text: str
    lesser: sp.Expr
    greater: sp.Expr

    @classmethod
    def read(cls, text: str, names: Mapping[str, sp.Expr], calendar: Calendar) -> "Constraint":
        lesser, greater = map(calendar.with_times, sides(text))
        return cls(text, parse(lesser, names, "a constraint"), parse(greater, names, "a constraint"))

    def violation(self, figures: Figures, room: float = 0.0) -> float | None:
        """By what share it fails to hold with `room` to spare; None if it holds."""
        less, more = self._values(figures)
        less += room
        if less <= more if "=" in self.text else less < more:
            return None
        return (less - more) / (min(abs(less), abs(more)) or 1.0)

    def excess(self, figures: Figures, room: float) -> float:
        """Like `violation`, but signed and smooth: relative to the side that is a number, if one is."""
        less, more = self._values(figures)
        size = abs(more) if self.greater.is_number else abs(less) if self.lesser.is_number else abs(less) + abs(more)
        return (less + room - more) / (size or 1.0)

    def standard_error(self, figures: Figures, confidence: float) -> float:
        """That of the gap between the sides. Each metric's share is added in full, as their correlation is unknown."""
        total = 0.0
        for metric in self._metrics(figures):
            error = (figures[f"{metric}_high"] - figures[f"{metric}_low"]) / (2 * ndtri((1 + confidence) / 2))
            moved = {name: figures[name] + error for name in (metric, *(metric + end for end in _ENDS))}
            change = abs(self._gap({**figures, **moved}) - self._gap(figures))
            total += change if math.isfinite(change) else 0.0
        return total

    def holds_in_the_mean(self, figures: Figures) -> bool:
        """Whether it would hold if each interval were as narrow as endless paths would make it."""
        narrowed = {metric + end: figures[metric] for metric in self._metrics(figures) for end in _ENDS}
        return self.violation({**figures, **narrowed}) is None

    def described(self, figures: Figures) -> str:
        """The text, with the value of each figure in it."""
        values = ", ".join(f"{name} = {figures[name]:.4g}" for name in self._names())
        return f"{self.text!r} ({values})" if values else repr(self.text)

    def _names(self) -> list[str]:
        return sorted(each.name for each in self.lesser.free_symbols | self.greater.free_symbols)

    def _metrics(self, figures: Figures) -> list[str]:
        """The figures with an interval that it speaks of, by their mean or by an end."""
        stems = {stem for name in self._names() for stem in (name, *map(name.removesuffix, _ENDS))}
        return sorted(stem for stem in stems if all(stem + end in figures for end in ("", *_ENDS)))

    def _gap(self, figures: Figures) -> float:
        less, more = self._values(figures)
        return more - less

    def _values(self, figures: Figures) -> tuple[float, float]:
        less, more = evaluate([self.lesser, self.greater], as_values(figures))
        return float(less), float(more)


def as_values(figures: Figures) -> dict[sp.Symbol, np.float64]:
    return {symbol(name): np.float64(value) for name, value in figures.items()}


def sides(constraint: str) -> tuple[str, str]:
    """The side that must be the lesser, and the other."""
    parts = re.split(r"(<=|>=|<|>)", constraint)
    if len(parts) != 3:
        raise InputError(
            f'A constraint is one inequality, as "peak <= 0.1" is, or "certified"; not {shorten(constraint)}.'
        )
    return (parts[0], parts[2]) if "<" in parts[1] else (parts[2], parts[0])
