"""What a finished run must warn of."""

from collections.abc import Sequence

import numpy as np

from epictrl.simulation import layout
from epictrl.simulation.emptying import notable_lifts
from epictrl.simulation.engine import Engine
from epictrl.simulation.rates import fastest_at_extremes, rates_along
from epictrl.simulation.setup import FEWEST_STEPS, MAX_STEPS, Setup
from epictrl.simulation.step_size import round_down

_RAPID_SHARE, _RAPID_COUNT = 0.2, 10


def diagnose(engine: Engine) -> list[str]:
    checks = (
        _long_step,
        _shaped_by_limits,
        _rapid_trigger,
        _rough_steps,
        _undefined_totals,
        _shares_for_counts,
        _wrong_sign,
    )
    found = [check(engine) for check in checks]
    return [*filter(None, found), *getattr(engine.callback, "warnings", ()), *_own_review(engine)]


def _own_review(engine: Engine) -> Sequence[str]:
    setup, loop = engine.setup, engine.setup.loop
    if setup.law.review is None:
        return ()
    finals = {state.name: engine[state] for state in loop.blueprint.states[: loop.blueprint.shown]}
    averages = {name: engine[loop.total(name)] / setup.t_final for name in loop.averages}
    return setup.law.review(setup.t_final, finals | averages)


def _long_step(engine: Engine) -> str | None:
    setup = engine.setup
    if setup.loop.is_pure_jump:
        return None
    step = min(setup.dt, setup.t_final, setup.law.period or setup.dt)
    # The adaptive method's own cap is never too long; only a longer one that was asked for is worth a word.
    if setup.adaptive and step <= setup.t_final / FEWEST_STEPS:
        return None
    rate = max(rates_along(engine).fastest, fastest_at_extremes(engine, engine.draws))
    if setup.plant.regimes and not setup.locates_events:
        rate = max(rate, *map(sum, setup.plant.regimes.rates))
    # A function of time is missed, or taken for another, once a step spans two of its radians.
    forcing = (
        0.0
        if setup.method in ("adaptive", "exact")
        else setup.loop.time.fastest_forcing(setup.numbers, setup.t_final) / 2
    )
    if step * max(rate, forcing) <= 1 + 1e-4:
        return None
    cause = f"the loop's fastest rate, {rate:.3g}"
    if forcing > rate:
        cause, rate = f"a function of t that varies within {0.5 / forcing:.2g} units of time", 2 * forcing
    outcome = "so the adaptive method took shorter ones" if setup.adaptive else "so the results may be far off"
    return f"The step dt = {setup.dt:g} is too long for {cause}, {outcome}. {_shorter_step(setup, rate)}"


def _shorter_step(setup: Setup, rate: float) -> str:
    """The step may be a default, here or in a study, so the advice is always a number."""
    step = round_down(0.5 / rate)
    if setup.adaptive or (steps := setup.t_final / step) <= 10**6:
        return f"Set dt = {step:g} or less."
    slower = "slow the fastest flow, or merge the states that it joins"
    if not setup.loop.blueprint.noises and not setup.loop.blueprint.counted:
        slower = "use method='adaptive'"
    if steps <= MAX_STEPS:
        return f"Set dt = {step:g}, which takes {steps:.2g} steps; or {slower}."
    return (
        f"It needs dt = {step:g}, and so more than the limit of {MAX_STEPS:,} steps. Set that dt with a t_final of at "
        f"most {step * MAX_STEPS:g}; or {slower}."
    )


def _shaped_by_limits(engine: Engine) -> str | None:
    if not (lifts := notable_lifts(engine)):
        return None
    (name, amount, share), others = lifts[0], [each.state for each in lifts[1:]]
    more = f" The same holds for {', '.join(others[:5])}{' and more' * (len(others) > 5)}." if others else ""
    return (
        f"The flow limits shape the result: noise empties {name} on {share:.0%} of the paths and goes on at 0, which "
        f"raises its mean by about {amount:.2g}.{more} If {name} may be negative, write it with equations= in "
        f"place of flows. If not, make its noise vanish with it, as in {name}*dW or sqrt({name})*dW, or make it weaker."
    )


def _rapid_trigger(engine: Engine) -> str | None:
    if engine.setup.law.guard is None:
        return None
    rapid = engine[layout.RAPID]
    share = rapid.sum() / engine[layout.UPDATES].sum()
    if engine.setup.loop.is_pure_jump:
        return None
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
    names = [name for name in loop.measured if not np.isfinite(engine[loop.total(name)]).all()]
    return (
        f"{', '.join(names)} is NaN or infinite on some paths. Check where its integrand is defined." if names else None
    )


def _shares_for_counts(engine: Engine) -> str | None:
    start = engine.setup.start[list(engine.setup.loop.blueprint.compartments)]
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
