"""What a finished run must warn of."""

import numpy as np

from epictrl.simulation import layout
from epictrl.simulation.engine import Engine
from epictrl.simulation.rates import fastest_at_extremes, rates_along
from epictrl.simulation.setup import FEWEST_STEPS

_RAPID_SHARE, _RAPID_COUNT = 0.2, 10


def diagnose(engine: Engine) -> list[str]:
    checks = (_long_step, _rapid_trigger, _rough_steps, _undefined_totals, _shares_for_counts, _wrong_sign)
    found = [check(engine) for check in checks]
    return [message for message in found if message] + list(getattr(engine.callback, "warnings", ()))


def _long_step(engine: Engine) -> str | None:
    setup = engine.setup
    step = min(setup.dt, setup.t_final, setup.law.period or setup.dt)
    # The adaptive method's own cap is never too long; only a longer one that was asked for is worth a word.
    if setup.adaptive and step <= setup.t_final / FEWEST_STEPS:
        return None
    rate = max(rates_along(engine).fastest, fastest_at_extremes(engine, engine.draws))
    if step * rate <= 1 + 1e-4:
        return None
    outcome = "so the adaptive method took shorter ones" if setup.adaptive else "so the results may be far off"
    return (
        f"The step dt = {setup.dt:g} is too long for the loop's fastest rate, {rate:.3g}, {outcome}. "
        f"Leave dt out, or make it shorter than {0.5 / rate:.2g}."
    )


def _rapid_trigger(engine: Engine) -> str | None:
    if engine.setup.law.guard is None:
        return None
    rapid = engine[layout.RAPID]
    share = rapid.sum() / engine[layout.UPDATES].sum()
    if engine.setup.adaptive:
        if engine[layout.EVENT_CREDIT].min() > 0 and rapid.max() < layout.CREDIT:
            return None
        floor = layout.EVENT_FLOOR * engine.setup.t_final
        cause = (
            f"Its events come ever faster, or its condition still holds after an update, so gaps were held to {floor:g}"
        )
    elif share < _RAPID_SHARE or rapid.max() < _RAPID_COUNT:
        return None
    else:
        cause = f"It wants gaps shorter than the step dt = {engine.setup.dt:g}, and a shorter step gives more updates"
    return (
        f"The trigger fires at nearly every step ({share:.0%} of its updates), so the count of updates and the least "
        f"gap cannot be trusted. {cause}. Give the trigger a dwell time or a looser threshold."
    )


def _rough_steps(engine: Engine) -> str | None:
    if not engine.setup.adaptive or not engine[layout.ROUGH].any():
        return None
    return (
        "The integrator could not keep its tolerance, as when a rate switches back and forth without end. It went on "
        f"with steps of {layout.STEP_FLOOR * engine.setup.t_final:g}, so the results may be off. Smooth the switch, "
        "or give the law a period or two thresholds."
    )


def _undefined_totals(engine: Engine) -> str | None:
    loop = engine.setup.loop
    names = [name for name in loop.totals if not np.isfinite(engine[loop.total(name)]).all()]
    return (
        f"{', '.join(names)} is NaN or infinite on some paths. Check where its integrand is defined." if names else None
    )


def _shares_for_counts(engine: Engine) -> str | None:
    start = engine.setup.start
    if not engine.setup.plant.demographic_noise or start.sum() > 1 + 1e-9 or (start == np.round(start)).all():
        return None
    return (
        f"Demographic noise moves whole individuals, but the start holds {start.sum():g} in all. If these are shares, "
        "write the plant in head counts."
    )


def _wrong_sign(engine: Engine) -> str | None:
    loop, form = engine.setup.loop, engine.setup.loop.blueprint
    if not form.inputs or form.called_back or engine[loop.total("effort")].any():
        return None
    with np.errstate(all="ignore"):
        point = engine.point(engine.setup.t_final)
        asked = [point.law(command) for command in form.output]
    names = [name.name for name, command in zip(form.inputs, asked, strict=True) if np.all(command < 0)]
    if not names:
        return None
    return (
        f"The bounds held {', '.join(names)} at 0 for the whole run, while the law asked for less. Check the bounds "
        "and the law's sign: a gain K gives u = K x, with no hidden minus."
    )
