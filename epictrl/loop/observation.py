"""What stands between the plant and the controller: late, partial and noisy reports."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from epictrl.errors import InputError, unknown_name
from epictrl.loop.streams import Stream, read_stream
from epictrl.model import Plant, checks
from epictrl.model.names import check_name

MAX_STREAMS = 100


@dataclass(frozen=True)
class Observation:
    """The controller sees `fraction * error * x(t - delay)`. Until the delay has passed, x is the start.

    With `streams` it sees those instead, and no state.

    Args:
        delay: How late every state is reported.
        fraction: The share of `states` that is reported.
        noise: The relative standard deviation of the error on `states`. The error is log-normal with mean 1, so a
            report is never negative.
        states: The states that `fraction` and `noise` act on. By default the infected, or all if none is.
        period: How often the error is drawn anew for a law without a clock. A sampled law draws one at each sample.
        streams: Reports by the names that a law reads them under. Each has its own delay and errors, so the arguments
            above do not go with them.
    """

    delay: float = 0.0
    fraction: float = 1.0
    noise: float = 0.0
    states: Sequence[str] | None = None
    period: float = 1.0
    streams: Mapping[str, Stream] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        checked = {
            "delay": checks.non_negative(self.delay, "The observation's delay"),
            "fraction": checks.non_negative(self.fraction, "The observation's fraction"),
            "noise": checks.non_negative(self.noise, "The observation's noise"),
            "states": None if self.states is None else checks.texts(self.states, "The observation's states"),
            "period": checks.positive(self.period, "The observation's period"),
            "streams": _read_streams(self.streams),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.noise > 100:
            raise InputError(f"The observation's noise is relative, so {self.noise:g} is far too large. 10% is 0.1.")
        if not 0 < self.fraction <= 1:
            raise InputError(f"The observation's fraction must lie in (0, 1], not {self.fraction:g}. 40% is 0.4.")
        if self.streams and (self.delay, self.fraction, self.noise, self.states) != (0, 1, 0, None):
            raise InputError("With streams, the delay, fraction and noise belong to each Stream. Move them there.")

    @property
    def is_exact(self) -> bool:
        return self.delay == 0 and self.fraction == 1 and self.noise == 0 and not self.streams

    @property
    def is_random(self) -> bool:
        return bool(self.noise) or any(stream.is_random for stream in (self.streams or {}).values())

    def to_dict(self) -> dict[str, Any]:
        """The arguments, in types that JSON holds."""
        plain = {name: value for name, value in vars(self).items() if name != "streams"}
        streams = {name: stream.to_dict() for name, stream in (self.streams or {}).items()}
        return plain | ({"streams": streams} if streams else {})

    def reported_states(self, plant: Plant) -> tuple[str, ...]:
        """The states of this plant that `fraction` and `noise` act on."""
        for name in self.states or ():
            if name not in (*plant.states, *plant.stages):
                raise unknown_name(name, plant.typed_states, "state", "the observation")
        if self.states is None:
            return plant.infected or plant.states
        return tuple(each for name in self.states for each in plant.stages.get(name, [name]))


def _read_streams(given: Any) -> dict[str, Stream] | None:
    streams = checks.mapping(given, "streams", "{'cases': Stream('new(E -> I)', period=7)}")
    checks.whole(len(streams), "The number of streams", 0, MAX_STREAMS)
    return {check_name(name, "stream"): read_stream(name, stream) for name, stream in streams.items()} or None
