"""`ClosedLoop`: plant, law and observation, joined and checked once. The simulator and the proofs start from it."""

from dataclasses import dataclass, replace

import sympy as sp

from epictrl.errors import InputError, shorten, unknown_name
from epictrl.loop.known_past import KnownPast
from epictrl.loop.law import Array, HasLaw, Law
from epictrl.loop.observation import Observation
from epictrl.model import TIME, Plant, checks, symbol
from epictrl.model.evaluation import symbols_in
from epictrl.model.plant import check_plant


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """A symbolic value, which does not know what kind of controller it came from.

    Attributes:
        plant: What is controlled.
        law: What is done. `Law()` is no control.
        observation: What the law sees of the plant.
        slack: For proofs of how far a law could go: a trigger's threshold, a delay or else a period, in place of
            its own.
    """

    plant: Plant
    law: Law
    observation: Observation
    slack: float | None = None

    @classmethod
    def of(
        cls,
        plant: Plant,
        controller: HasLaw | Law | None,
        observation: Observation | None = None,
        start: Array | KnownPast | None = None,
    ) -> "ClosedLoop":
        """From the arguments that users give. Raises `InputError` where the three do not fit together.

        A controller whose law depends on the observation, or on what is known of the `start`, has a method
        `law_under`.
        """
        check_plant(plant)
        if observation is not None and not isinstance(observation, Observation):
            raise InputError(
                f"observation must be an Observation(delay=..., fraction=...), not {shorten(observation)}."
            )
        observation = observation or Observation()
        observation.reported_states(plant)
        _check_streams(plant, observation)
        if not isinstance(controller, type) and (law_under := getattr(controller, "law_under", None)):
            law, observation = law_under(plant, observation, start)
        else:
            law = _read_law(controller, plant.seen_through(observation.streams) if observation.streams else plant)
        _check_law(plant, law, list(observation.streams or ()))
        return cls(plant, law, observation)

    def loosened(self, slack: float) -> "ClosedLoop":
        return replace(self, slack=slack)


def _read_law(controller: HasLaw | Law | None, plant: Plant) -> Law:
    if controller is None or isinstance(controller, Law):
        return controller or Law()
    if isinstance(controller, type) or not callable(getattr(controller, "law", None)):
        raise InputError(
            f"The controller must be None or a controller such as SampledFeedback(gain=2, period=1), not "
            f"{shorten(controller)}. Wrap a python-control system in LinearSystem, and a function in PythonFeedback."
        )
    return controller.law(plant)


def _check_streams(plant: Plant, observation: Observation) -> None:
    """A stream may take the name of a state, which then means the report in a law."""
    for name, stream in (observation.streams or {}).items():
        if name in (*plant.params, *plant.inputs):
            raise InputError(f"The stream {name} has the name of one of the plant's parameters or inputs. Rename it.")
        stream.count(name, plant)


def _check_law(plant: Plant, law: Law, streams: list[str]) -> None:
    if law.period is not None:
        checks.positive(law.period, "period")
    if law.period is not None and law.ticks is not None:
        raise InputError("A law has one clock. Give it a period or ticks, not both.")
    for name in law.output:
        if name not in plant.inputs:
            raise unknown_name(name, plant.inputs, "input", "the law's output")
    for name in law.update:
        if name not in law.held:
            raise InputError(f"The law updates {name}, which is not among its held variables. Add it to `held`.")
    if law.callback and (not law.clocked or law.guard is not None):
        raise InputError("A law with a callback needs a clock and no guard. Give it a period.")
    for jump in law.jumps:
        checks.positive(jump.period, "A jump's period")
        for name in jump.changes.keys() - {*law.held, *law.integrators}:
            raise InputError(f"A jump changes {name}, which the law does not hold. Add it to `held` or `integrators`.")
    inputs = set(map(symbol, plant.inputs))
    known = {
        TIME,
        *map(symbol, (*(streams or plant.readable), *plant.params)),
        *law.params,
        *law.definitions,
        *law.held,
    }
    known |= {*law.commands, *law.integrators, *law.tables, *law.columns}
    early = [*law.output.values(), *law.definitions.values(), *law.held.values()]
    late = [*law.update.values(), *law.signals.values(), *law.averages.values(), law.guard or sp.S.Zero]
    late += [part for pair in law.integrators.values() for part in pair]
    late += [*law.estimates.values(), *(part for jump in law.jumps for part in jump.changes.values())]
    if law.callback:
        late += map(symbol, plant.readable) if law.reads is None else law.reads
    if not all(isinstance(part, sp.Expr | int | float) for part in early + late):
        raise InputError("A Law holds SymPy expressions, not text. Parse text with plant.parse(...).")
    for expressions, allowed in ((early, known), (late, known | inputs)):
        for each in symbols_in(map(sp.S, expressions)):
            if each not in allowed and each.name in plant.readable:
                raise InputError(
                    f"The controller reads {each}, but sees only the streams {', '.join(streams)}. Write its rule in "
                    "those, or give it an estimate of the state with Estimated(controller)."
                )
            if each not in allowed:
                raise unknown_name(each.name, sorted(name.name for name in allowed), "symbol", "the law")
