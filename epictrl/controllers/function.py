"""A Python function as a sampled controller."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epictrl.controllers.base import Controller
from epictrl.errors import InputError, SimulationError, shorten, unknown_name
from epictrl.loop.law import Array, Callback, Law, law_symbol
from epictrl.model import Plant, checks, symbol


def sampled_law(plant: Plant, period: float, start: Callable[[], Callback], flags: Sequence[str] = ()) -> Law:
    """The law that holds what a callback returns: each of the plant's inputs, then the `flags`, which are recorded."""
    output = {name: law_symbol(f"command:{name}") for name in plant.inputs}
    signals = {name: law_symbol(f"flag:{name}") for name in flags}
    return Law(
        output=output,
        period=period,
        commands=(*output.values(), *signals.values()),
        callback=start,
        signals=signals,
        averages={f"{name}_share": flag for name, flag in signals.items()},
    )


@dataclass(frozen=True, eq=False, repr=False)
class PythonFeedback(Controller):
    """Inputs from `function(t, x)`, called at t = 0 and then once a period, and held in between.

    The function is called with all paths at once: `x` maps each state's name (or each stream's) to an array with an
    entry for each path, always in the same order. It returns a mapping from inputs to such arrays or to numbers; an
    input that is left out is 0. If the plant has one input, the array or number alone will do.

        PythonFeedback(lambda t, x: {"u": np.where(x["I"] > 0.05, 0.5, 0)}, period=7)

    A function is code, so this controller cannot come from a study file.
    """

    function: Callable[[float, dict[str, Array]], Any]
    period: float

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(
                f"PythonFeedback needs a Python function f(t, x), not {shorten(self.function)}. For a law typed as "
                "text, as in a study file, use Feedback with a period."
            )
        self._set(period=checks.positive(self.period, "period"))

    def law(self, plant: Plant) -> Law:
        if not plant.inputs:
            raise InputError("The plant has no input for the function to set. Add one, as in inputs={'u': (0, 1)}.")

        def sample(time: float, state: Array, /) -> Array:
            seen = dict(zip(plant.readable, state.T.copy(), strict=True))
            chains = {name: stages for name, stages in plant.stages.items() if seen.keys() >= set(stages)}
            seen = {name: sum(seen[stage] for stage in stages) for name, stages in chains.items()} | seen
            try:
                result = self.function(float(time), seen)
            except Exception as error:
                error.add_note(
                    f"PythonFeedback called function(t, x) at t = {time:g}. x maps {shorten(tuple(seen))} to arrays "
                    "with an entry for each path, so choose with np.where, not with `if`."
                )
                raise
            return _read_commands(result, plant.inputs, len(state), time)

        return replace(sampled_law(plant, self.period, lambda: sample), reads=tuple(map(symbol, plant.readable)))


def _read_commands(result: Any, inputs: tuple[str, ...], paths: int, time: float) -> Array:
    if not isinstance(result, Mapping):
        if len(inputs) > 1 or result is None:
            raise InputError(
                f"The function must return a mapping such as {{{inputs[0]!r}: ...}}, not {shorten(result)}."
            )
        result = {inputs[0]: result}
    commands = np.zeros((paths, len(inputs)))
    for name, value in result.items():
        if name not in inputs:
            raise unknown_name(name, inputs, "input", "what the function returned")
        try:
            values = np.asarray(value)
        except ValueError:  # a ragged list
            values = np.asarray(None)
        if values.dtype.kind not in "biuf" or values.shape not in ((), (paths,)):
            raise InputError(
                f"The function must give {name} one number, or one for each of the {paths:,} paths, "
                f"not {shorten(value)}."
            )
        commands[:, inputs.index(name)] = values
    if len(bad := np.argwhere(~np.isfinite(commands))):
        path, column = bad[0]
        raise SimulationError(
            f"The function returned {commands[path, column]} for {inputs[column]} on path {path} at t = {time:g}. "
            "Guard its divisions and logarithms: a compartment can be 0."
        )
    return commands
