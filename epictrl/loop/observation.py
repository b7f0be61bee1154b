"""What stands between the plant and the controller: late, partial and noisy reports."""

from collections.abc import Sequence
from dataclasses import dataclass

from epictrl.errors import InputError, unknown_name
from epictrl.model import Plant, checks


@dataclass(frozen=True)
class Observation:
    """The controller sees `fraction * error * x(t - delay)`. Until the delay has passed, x is the start.

    Args:
        delay: How late every state is reported.
        fraction: The share of `states` that is reported.
        noise: The relative standard deviation of the error on `states`. The error is log-normal with mean 1, so a
            report is never negative.
        states: The states that `fraction` and `noise` act on. By default the infected, or all if none is.
        period: How often the error is drawn anew for a law without a clock. A sampled law draws one at each sample.
    """

    delay: float = 0.0
    fraction: float = 1.0
    noise: float = 0.0
    states: Sequence[str] | None = None
    period: float = 1.0

    def __post_init__(self) -> None:
        checked = {
            "delay": checks.non_negative(self.delay, "The observation's delay"),
            "fraction": checks.non_negative(self.fraction, "The observation's fraction"),
            "noise": checks.non_negative(self.noise, "The observation's noise"),
            "states": None if self.states is None else checks.texts(self.states, "The observation's states"),
            "period": checks.positive(self.period, "The observation's period"),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.noise > 100:
            raise InputError(f"The observation's noise is relative, so {self.noise:g} is far too large. 10% is 0.1.")
        if not 0 < self.fraction <= 1:
            raise InputError(f"The observation's fraction must lie in (0, 1], not {self.fraction:g}. 40% is 0.4.")

    @property
    def is_exact(self) -> bool:
        return self.delay == 0 and self.fraction == 1 and self.noise == 0

    def reported_states(self, plant: Plant) -> tuple[str, ...]:
        """The states of this plant that `fraction` and `noise` act on."""
        for name in self.states or ():
            if name not in (*plant.states, *plant.stages):
                raise unknown_name(name, plant.typed_states, "state", "the observation")
        if self.states is None:
            return plant.infected or plant.states
        return tuple(each for name in self.states for each in plant.stages.get(name, [name]))
