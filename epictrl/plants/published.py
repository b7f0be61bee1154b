"""What the published plants share."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from types import SimpleNamespace

from epictrl.errors import InputError
from epictrl.model import Plant, checks
from epictrl.plants.thresholds import Thresholds


class PublishedPlant(Plant):
    """A plant from a paper: an ordinary `Plant` that also knows that paper's closed forms."""

    def thresholds(self) -> Thresholds:
        """Every closed-form quantity and condition of the paper, at the present parameters."""
        raise NotImplementedError


def decimals(params: Mapping[str, float], *, positive: tuple[str, ...] = ()) -> SimpleNamespace:
    """The parameters as the exact decimals that were typed, by attribute.

    The papers' examples sit on their own boundaries (R0 = 1, gain = beta*S0 - alpha2), where
    rounding would decide a condition. The closed forms divide by the parameters in `positive`.
    """
    values = {name: Fraction(repr(checks.finite(value, name))) for name, value in params.items()}
    for name in positive:
        if values[name] <= 0:
            raise InputError(
                f"The paper's closed forms need {name} > 0, and {name} is {params[name]}. "
                "Use r0, equilibria or growth_rates, which work from the equations."
            )
    return SimpleNamespace(**values)


def state(**values: Fraction | float) -> dict[str, float]:
    """A state with plain floats for its values."""
    return {name: float(value) for name, value in values.items()}
