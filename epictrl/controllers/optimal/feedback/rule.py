"""The feedback's numbers: at sample k it commands offsets[k] + gains[k] @ ψ(y)."""

from dataclasses import dataclass

import numpy as np
import sympy as sp

from epictrl.loop.law import Array
from epictrl.model.functions import Maximum

SHAPES = ("linear", "root", "log")


@dataclass(frozen=True, eq=False)
class Coordinates:
    """ψ. Each entry of y with a positive shift is read as the root or the logarithm of y + shift.

    An outbreak grows by factors, so the best input is often closer to linear in these than in the count itself.
    """

    shape: str
    shifts: Array

    def __call__(self, y: Array) -> Array:
        if self.shape == "linear":
            return y
        return np.where(self.shifts > 0, (np.sqrt if self.shape == "root" else np.log)(self._shifted(y)), y)

    def slopes(self, y: Array) -> Array:
        if self.shape == "linear":
            return np.ones_like(y)
        shifted = self._shifted(y)
        return np.where(self.shifts > 0, 0.5 / np.sqrt(shifted) if self.shape == "root" else 1 / shifted, 1.0)

    def expression(self, index: int, value: sp.Expr, shift: sp.Expr) -> sp.Expr:
        """One entry of ψ, where `shift` stands for its number."""
        if self.shape == "linear" or not self.shifts[index]:
            return value
        return (sp.sqrt if self.shape == "root" else sp.log)(Maximum(value, 0) + shift)

    def _shifted(self, y: Array) -> Array:
        """A report or an estimate can be negative."""
        return np.maximum(y, 0) + np.where(self.shifts > 0, self.shifts, 1.0)


@dataclass(frozen=True, eq=False)
class Rule:
    """`offsets` is samples by inputs, and `gains` samples by inputs by entries of y."""

    coordinates: Coordinates
    offsets: Array
    gains: Array

    @classmethod
    def through(cls, coordinates: Coordinates, centres: Array, commands: Array, slopes: Array) -> "Rule":
        """The rule that has these commands and these slopes by y at each sample's centre."""
        gains = slopes / coordinates.slopes(centres)[:, None, :]
        return cls(coordinates, commands - np.einsum("kij,kj->ki", gains, coordinates(centres)), gains)

    def commands(self, sample: int, features: Array) -> Array:
        """Before the bounds, for each row of ψ(y)."""
        return self.offsets[sample] + features @ self.gains[sample].T
