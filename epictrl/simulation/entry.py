"""`simulate`: the one entry point."""

import dataclasses
import datetime
from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from epictrl.errors import InputError, warn
from epictrl.loop.law import HasLaw, Law
from epictrl.loop.observation import Observation
from epictrl.model import Plant
from epictrl.model.plant import Start
from epictrl.simulation.diagnosis import diagnose
from epictrl.simulation.engine import Engine
from epictrl.simulation.pulses import find_pulses
from epictrl.simulation.randomness import Uncertain
from epictrl.simulation.results import build_run
from epictrl.simulation.run import Run
from epictrl.simulation.setup import read_setup
from epictrl.simulation.step_size import choose_step


def simulate(
    plant: Plant,
    controller: HasLaw | Law | None = None,
    x0: Start | None = None,
    t_final: float | str | datetime.date | None = None,
    paths: int = 1,
    seed: int = 0,
    dt: float | None = None,
    method: str | None = None,
    times: ArrayLike | None = None,
    keep: int | None = None,
    *,
    integrals: Mapping[str, str] | None = None,
    uncertain: Uncertain = None,
    observation: Observation | None = None,
    extinct_below: float | None = None,
    threads: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Run:
    """Simulate the closed loop from t = 0.

    Args:
        plant: The model.
        controller: The controller, or None for no control.
        x0: The start. By default, the plant's own.
        t_final: The length of the run, or the date of its end. By default, the last of `times`.
        paths: The number of sample paths.
        seed: Fixes every random number. A path does not depend on the number of paths or threads.
        dt: The base step; samples and switches cut it where they fall. By default it is chosen from the loop's rates.
        method: "heun" (weak order 2; the default with noise), "euler", "milstein", "adaptive" (with located
            events; the default without white or demographic noise), or "exact" (the jump process of demographic
            noise; the default for up to 2,000 people). For the last two, `dt` is only a cap.
        times: When to record. By default, a few hundred even times.
        keep: How many paths to keep whole; by default 100. Means, variances and metrics cover all paths.
        integrals: Expressions whose integrals become metrics, by name.
        uncertain: Parameters or starts to draw for each path: a `Fit`, or for each name a SciPy distribution, a
            range (low, high) or an array with a value for each path. The controller keeps the nominal values. With
            a nowcast the run starts today, from its draws and their past.
        observation: What the controller sees.
        extinct_below: The total infected at which the outbreak counts as over; by default a millionth of its peak.
        threads: By default, all cores.
        progress: Called now and then with the share of the work that is done.

    Raises:
        InputError: An argument is wrong or past a limit. Nothing has been run.
        SimulationError: A path blew up, or its events fired without end.
    """
    setup = read_setup(
        plant,
        controller,
        x0,
        t_final,
        paths=paths,
        seed=seed,
        dt=dt,
        method=method,
        times=times,
        keep=keep,
        integrals=integrals,
        uncertain=uncertain,
        observation=observation,
        extinct_below=extinct_below,
        threads=threads,
    )
    if progress is not None and not callable(progress):
        raise InputError("progress must be a function of the share that is done, such as print.")
    if dt is None:
        setup = dataclasses.replace(setup, dt=choose_step(setup))
        setup.check_size()
    engine = Engine(setup, progress, find_pulses(setup))
    engine.run()
    warnings = diagnose(engine)
    for message in warnings:
        warn(message)
    return build_run(engine, controller, warnings)


def default_step(
    plant: Plant,
    controller: HasLaw | Law | None = None,
    x0: Start | None = None,
    t_final: float | None = None,
    **options: Any,
) -> float:
    """The `dt` that `simulate` would choose with these arguments."""
    return choose_step(read_setup(plant, controller, x0, t_final, **{**options, "dt": None}))


def check_simulation(
    plant: Plant,
    controller: HasLaw | Law | None = None,
    x0: Start | None = None,
    t_final: float | None = None,
    **options: Any,
) -> None:
    """Raise the `InputError` that `simulate` would, without compiling or running anything."""
    read_setup(plant, controller, x0, t_final, **options)
