"""`assure`: the one entry point."""

import inspect
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epictrl.assurance.draws import listed_values
from epictrl.assurance.question import Question
from epictrl.assurance.result import Assurance
from epictrl.assurance.sampling import sample
from epictrl.assurance.trial import Trial
from epictrl.errors import InputError, shorten, unknown_name, warn
from epictrl.loop.law import HasLaw, Law
from epictrl.model import Plant, checks
from epictrl.model.calendar import Moment
from epictrl.model.functions import is_condition
from epictrl.model.plant import check_plant
from epictrl.simulation import simulate
from epictrl.simulation.prelude import reach_of
from epictrl.simulation.randomness import OutsetDraws, Uncertain, from_today
from epictrl.simulation.setup import MAX_PATHS, Setup, read_setup
from epictrl.simulation.step_size import choose_step

Limits = Mapping[str, float] | float

# The only path of a loop without randomness can afford steps so short that no peak hides within one.
_FEWEST_STEPS, _MOST_STEPS, _STEPS_TIMES_FLOWS = 2000, 20_000, 400_000


def assure(
    plant: Plant,
    controller: HasLaw | Law | None = None,
    t_final: Moment | None = None,
    *,
    capacity: Limits | None = None,
    require: Sequence[str] | str | None = None,
    risk: float = 0.05,
    confidence: float = 0.99,
    **simulation: Any,
) -> Assurance:
    """Test, on fresh simulated paths, whether the chance of passing a capacity or missing a requirement is within
    `risk`. It works for every loop that simulates, and it is a statistical statement, not a proof.

    Args:
        plant: The model.
        controller: Any controller, or None for no control.
        t_final: The time or date up to which a path must keep them.
        capacity: Limits that must hold at all times, as in {"H": 200}. A plain number limits the total infected.
        require: Conditions on a path's metrics, such as "cases <= 12" or "final_I < 1".
        risk: The chance that is allowed for a path to break any of these.
        confidence: "passed" and "failed" are wrong with a chance of at most 1 - confidence.
        simulation: Further arguments of `simulate`. `paths` is a cap: the test stops as soon as it can. `seed` picks
            noise that no simulation, comparison or tuning draws, whatever their own seeds are.

    Example:
        >>> import epictrl as ec
        >>> plant = ec.plants.IsolationSIR()
        >>> ec.assure(plant, ec.SampledFeedback(5 / 3, 0.25), t_final=10, capacity=1).status
        'passed'
    """
    progress = simulation.pop("progress", None)
    if progress is not None and not callable(progress):
        raise InputError("progress must be a function of the share that is done, such as print.")
    question = read_question(plant, controller, t_final, capacity, require, risk, confidence, simulation)
    found = Assurance.of(question, sample(Trial(question, simulation.get("threads")), progress))
    for message in found.warnings:
        warn(message)
    return found


def read_question(
    plant: Plant,
    controller: HasLaw | Law | None,
    t_final: Moment | None,
    capacity: Limits | None,
    require: Sequence[str] | str | None,
    risk: float,
    confidence: float,
    simulation: Mapping[str, Any],
) -> Question:
    """Check the arguments of `assure`, and write in the defaults. Choosing the step takes a short pilot run."""
    plant, uncertain = from_today(plant, simulation.get("x0"), simulation.get("uncertain"))
    simulation = {**simulation, "uncertain": uncertain}
    limits, conditions = read_capacity(check_plant(plant), capacity), checks.texts(require, "require")
    if not limits and not conditions:
        raise InputError("There is nothing to assure. Give capacity={'H': 200}, or require=['cases <= 12'].")
    risk, confidence = checks.chance(risk, "risk"), read_confidence(confidence)
    setup = read_simulation(plant, controller, t_final, simulation)
    paths = simulation.get("paths")
    return Question(
        plant=plant if simulation.get("x0") is None else plant.with_start(setup.start),
        controller=controller,
        t_final=setup.t_final,
        capacity=limits,
        require=conditions,
        risk=risk,
        confidence=confidence,
        paths=_usual_cap(setup, risk) if paths is None else checks.whole(paths, "paths", 1, MAX_PATHS),
        seed=setup.seed,
        dt=_usual_step(setup) if simulation.get("dt") is None else setup.dt,
        method=setup.method,
        integrals={name: str(text) for name, text in (simulation.get("integrals") or {}).items()},
        extinct_below=setup.extinct_below,
        observation=simulation.get("observation"),
        uncertain=_as_far_as_read(setup) or None,
    )


def read_simulation(
    plant: Plant, controller: HasLaw | Law | None, t_final: Moment | None, simulation: Mapping[str, Any]
) -> Setup:
    """The checks of `simulate`, where `paths` is only a cap."""
    known = [name for name in inspect.signature(simulate).parameters if name not in ("plant", "controller", "progress")]
    for name in simulation:
        if name not in known:
            raise unknown_name(name, known, "argument of the simulation")
    lengths = set(map(np.size, listed_values(simulation.get("uncertain")).values())) or {1}
    if len(lengths) > 1 or not min(lengths):
        raise InputError("The arrays in uncertain are drawn from row by row. Give them one length, of at least 1.")
    options = {name: value for name, value in simulation.items() if name != "x0" and value is not None}
    return read_setup(plant, controller, simulation.get("x0"), t_final, **{**options, "paths": min(lengths)})


def read_capacity(plant: Plant, capacity: Limits | None) -> dict[str, float]:
    """The limit of each quantity."""
    if capacity is not None and not isinstance(capacity, Mapping):
        if not plant.infected:
            raise InputError("capacity is a limit on the total infected. Give the plant its infected states.")
        return {" + ".join(plant.to_dict()["infected"]): checks.positive(capacity, "capacity")}
    limits = checks.mapping(capacity, "capacity", "{'H': 200}")
    for text in limits:
        if is_condition(plant.parse(text, "capacity")):
            raise InputError(f"A capacity limits an amount, as in {{'H': 200}}, and {shorten(text)} is a condition.")
    return {text: checks.positive(limit, f"The capacity of {text}") for text, limit in limits.items()}


def read_confidence(confidence: float) -> float:
    confidence = checks.finite(confidence, "confidence")
    if not 0 < confidence < 1:
        raise InputError(f"confidence must lie between 0 and 1, as 0.99 does, not at {confidence:g}.")
    return confidence


def _as_far_as_read(setup: Setup) -> Uncertain:
    """Of a nowcast's past, a file need hold only what the loop can read."""
    if not isinstance(draws := setup.uncertain, OutsetDraws):
        return draws
    return OutsetDraws(draws.outset.since(draws.outset.time - reach_of(setup.plant, setup.observation)), draws.held)


def _usual_cap(setup: Setup, risk: float) -> int:
    """Enough to tell half the risk from the risk. Paths that are cheap may tell much closer ones."""
    least = 1000 if setup.law.callback else 20_000
    return max(least, math.ceil(min(100 / risk, 10**7))) if risk else least


def _usual_step(setup: Setup) -> float:
    step = choose_step(setup)
    form = setup.loop.blueprint
    has_one_path = setup.adaptive and not (form.is_random or setup.uncertain or setup.law.callback)
    steps = min(max(_STEPS_TIMES_FLOWS // max(len(form.flows), 1), _FEWEST_STEPS), _MOST_STEPS)
    return min(step, setup.t_final / steps) if has_one_path else step
