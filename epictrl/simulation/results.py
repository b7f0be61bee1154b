"""From a finished engine to a `Run`: its arrays, metrics and trigger times."""

import functools
import math
from typing import Any

import numpy as np

from epictrl.loop.law import Array
from epictrl.model import symbol
from epictrl.simulation import layout
from epictrl.simulation.engine import Engine
from epictrl.simulation.run import Named, Run
from epictrl.simulation.setup import METRICS
from epictrl.simulation.symbols import EXTINCT_BELOW, EXTINCT_SHARE
from epictrl.simulation.timetable import clock_ticks, listed_ticks


def build_run(engine: Engine, controller: Any, warnings: list[str]) -> Run:
    import pandas as pd

    setup, recorder = engine.setup, engine.recorder
    kept = recorder.kept[:, : setup.keep] if engine.paths > 1 else np.repeat(recorder.kept, setup.keep, axis=1)
    arrays = {kind: Named() for kind in ("states", "inputs", "signals", "integrals")}
    mean, var = Named(), Named()
    for k, (kind, name) in enumerate(setup.loop.outputs):
        if kind in arrays:
            arrays[kind][name] = kept[k]
            mean.setdefault(name, recorder.mean[k])
            var.setdefault(name, recorder.var[k])
    infected = setup.loop.outputs.index(("infected", ""))
    columns = {
        name: np.repeat(values, setup.paths) if np.size(values) == 1 else values
        for name, values in _metrics(engine).items()
    }
    fractions = {
        f"{each.form.name}_fraction": each.fraction
        for each in engine.reporters
        if isinstance(each.fraction, np.ndarray)
    }
    return Run(
        plant=setup.plant,
        controller=controller,
        time=setup.times.copy(),
        states=arrays["states"],
        inputs=arrays["inputs"],
        signals=arrays["signals"],
        integrals=arrays["integrals"],
        mean=mean,
        var=var,
        mean_infected=recorder.mean[infected],
        var_infected=recorder.var[infected],
        metrics=pd.DataFrame(columns, index=pd.RangeIndex(setup.paths, name="path"), copy=False),
        draws=Named(engine.draws | fractions),
        dt=setup.dt,
        method=setup.method,
        seed=setup.seed,
        paths=setup.paths,
        continuous=setup.law.continuous,
        warnings=tuple(warnings),
        _list_triggers=_trigger_lister(engine),
    )


def _metrics(engine: Engine) -> dict[str, Any]:
    setup, loop, plant = engine.setup, engine.setup.loop, engine.setup.plant
    values: dict[str, Any] = {name: engine[loop.total(name)] for name in loop.measured}
    values |= {name: values[name] / setup.t_final for name in loop.averages}
    finals: dict[str, Any] = {f"final_{name}": engine[symbol(name)] for name in plant.readable}
    finals |= {
        f"final_{name}": sum(finals[f"final_{each}"] for each in stages) for name, stages in plant.stages.items()
    }
    infected = sum(finals[f"final_{name}"] for name in plant.infected)
    threshold = setup.numbers[EXTINCT_BELOW] + setup.numbers[EXTINCT_SHARE] * engine[layout.PEAK]
    values |= {
        "peak": engine[layout.PEAK],
        "peak_time": engine[layout.PEAK_TIME],
        "extinction_time": np.where(infected <= threshold, engine[layout.LAST_ABOVE], math.nan),
        "limited": engine[layout.LIMITED].astype(np.int64),
    }
    if not plant.infected:
        values |= dict.fromkeys(("peak", "peak_time", "burden", "cases", "extinction_time"), math.nan)
    values["updates"], values["min_gap"] = _updates(engine)
    return {name: values.pop(name) for name in METRICS} | finals | values


def _updates(engine: Engine) -> tuple[Any, Any]:
    """The number of updates, and the least time between two."""
    setup, law = engine.setup, engine.setup.law
    if law.guard is not None:
        gaps = engine[layout.MIN_GAP]
        return engine[layout.UPDATES].astype(np.int64), np.where(np.isfinite(gaps), gaps, math.nan)
    if law.period is not None:
        return clock_ticks(setup), law.period if clock_ticks(setup) > 1 else math.nan
    ticks = listed_ticks(setup) if law.clocked else np.empty(0)
    return len(ticks), np.diff(ticks).min() if len(ticks) > 1 else math.nan


def _trigger_lister(engine: Engine) -> "functools.partial[list[Array]]":
    """A regular clock's times are listed only if they are asked for."""
    setup, law = engine.setup, engine.setup.law
    if law.guard is not None:
        found = engine.recorder.trigger_times()
        if engine.paths > 1:
            return functools.partial(list, found[: setup.keep])
        return functools.partial(_for_each_path, found[0], setup.keep)
    if law.period is not None:
        return functools.partial(_regular_times, law.period, clock_ticks(setup), setup.keep)
    return functools.partial(_for_each_path, listed_ticks(setup) if law.clocked else np.empty(0), setup.keep)


def _regular_times(period: float, count: int, keep: int) -> list[Array]:
    return _for_each_path(np.arange(count, dtype=float) * period, keep)


def _for_each_path(times: Array, keep: int) -> list[Array]:
    times.flags.writeable = False
    return [times] * keep
