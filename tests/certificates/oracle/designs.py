"""Random designs: a model, a law near the edge of working, and what is asked of `certify`."""

from dataclasses import dataclass, field

import numpy as np

from .linear import growth_rate
from .models import Model, Term, between, named, number, pick, random_model, rounded, total

TICK = 0.25
"""Periods, dwell times and delays are multiples of this, so that the simulator's steps meet them."""


@dataclass(frozen=True)
class Trigger:
    """Update when |y - y(t_k)| > threshold |y|^power and `dwell` has passed."""

    watched: Term
    threshold: float
    power: int
    dwell: float


@dataclass(frozen=True)
class Tiers:
    """A tier is left for a lower one only after `hold`, and at a report down to `release` times its threshold."""

    thresholds: list[float]
    levels: list[float]
    release: float
    hold: float


@dataclass(frozen=True)
class Law:
    """`typed` is the name of the product's class and its arguments. With no period and no trigger it is continuous.

    With `tiers`, the `command` is the report that they are chosen by.
    """

    form: str
    typed: tuple[str, dict] | None
    command: Term
    period: float | None = None
    trigger: Trigger | None = None
    tiers: Tiers | None = None


@dataclass(frozen=True)
class Design:
    """The law sees `fraction` of the cases, `delay` late, with a log-normal `error` of this relative size.

    `asked` holds the other arguments of `certify`.
    """

    model: Model
    law: Law
    fraction: float = 1.0
    delay: float = 0.0
    asked: dict = field(default_factory=dict)
    error: float = 0.0

    @property
    def is_random(self):
        return self.model.noisy or self.error > 0

    def command(self, x, share=None):
        """At a report of x that shows this `share` of the cases, by default the `fraction`."""
        seen = x.copy()
        seen[self.model.cases] *= self.fraction if share is None else share
        return self.law.command.value(self.model.view(seen, {}))


def random_design(seed, index):
    random = np.random.default_rng([seed, index])
    model = random_model(random)
    asked = _random_request(random, model)
    if model.lever == "none":
        return Design(model, Law("no control", None, number(0.0)), asked=asked)
    fraction = pick(random, {1.0: 85, 0.8: 5, 0.5: 5, 0.25: 5})
    level = level_near_the_edge(random, model, asked.get("uncertain", {}))
    if model.lever == "removal":
        law = _removal_law(random, model, level, fraction)
    else:
        law = _multiplying_law(random, model, level)
    delayed = random.random() < (0.16 if law.period else 0.02)
    delay = on_ticks(random.uniform(0.25, 3)) if delayed else 0.0
    # With several infected states, these call for a solver, which takes long over ranges or a search.
    crossed = any(name in law.command.text for name in model.infected if name != "I")
    costly = len(model.infected) > 1 and (model.noisy or delay or crossed or (law.trigger and law.trigger.dwell))
    if costly and random.random() < 0.8:
        asked.pop("uncertain", None)
    asked["tau_star"] = bool(law.period or law.trigger) and not costly and random.random() < 0.15
    return Design(model, law, fraction, delay, asked)


def _random_request(random, model):
    asked = {"tau_star": False}
    if random.random() < 0.22:
        asked["uncertain"] = random_ranges(random, model)
    if random.random() < 0.18:
        S, I = model.start["S"], model.start["I"]
        susceptible = {
            "S": (rounded(S * pick(random, {0: 3, 0.7: 1, 0.95: 1})), rounded(S * random.uniform(0.97, 1.4)))
        }
        cases = {"I": (0, rounded(I * between(random, 0.9, 8)))}
        asked["region"] = [susceptible, cases, susceptible | cases][random.integers(3)]
    if random.random() < 0.2:
        asked["t_final"] = pick(random, {5: 1, 30: 1, 120: 1})
    if model.noisy and random.random() < 0.5:
        asked["risk"] = pick(random, {0.01: 1, 0.2: 2, 0.5: 2})
    return asked


def random_ranges(random, model):
    """For one or two parameters. A few leave out the model's own value."""
    names = [name for name in ("beta", "gamma", "sigma", "onset", "admission") if name in model.params]
    ranges = {}
    for name in map(str, random.choice(names, random.integers(1, 3), replace=False)):
        width = between(random, 0.02, 0.2)
        centre = model.params[name] * pick(random, {1: 9, 1 - 2 * width: 1})
        ranges[name] = (rounded(centre * (1 - width)), rounded(centre * (1 + width)))
    return ranges


def level_near_the_edge(random, model, uncertain):
    """The gain of a removal, or the value of another input, at which a small outbreak slowly falls or grows."""
    if model.lever == "vaccination" and "mu" not in model.params:
        return between(random, 0.01, 0.1)
    wanted = between(random, 0.01, 0.12) * pick(random, {-1: 4, 1: 1})
    params = dict(model.params)
    if random.random() < 0.7:
        params |= {name: ends[name != "gamma"] for name, ends in uncertain.items()}
    low, high = 0.01, 0.95 if model.lever == "contacts" else 1.5
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (middle, high) if growth_at(model, params, middle) > wanted else (low, middle)
    return rounded(high)


def growth_at(model, params, level):
    lasting = 0 if {"mu", "waning"} & set(params) else model.start.get("R", 0)
    susceptible = model.size - lasting
    if model.lever == "vaccination" and level:
        susceptible *= params["mu"] / (params["mu"] + level)
    rest = dict.fromkeys(model.states, 0.0) | {name: share * susceptible for name, share in model.shares.items()}
    rest[model.states[-1]] += 0 if model.states[-1] in model.infected else model.size - susceptible
    place = model.states.index("I")
    command = (lambda x: level * x[place]) if model.lever == "removal" else (lambda x: level)
    return growth_rate(model, np.array(list(rest.values())), params, command)


def on_ticks(time):
    return max(round(time / TICK), 1) * TICK


def _removal_law(random, model, level, fraction):
    I, gain = named("I"), rounded(level / fraction)
    first_command = gain * fraction * model.start["I"]
    if random.random() < 0.45:
        model.bounds = (0, rounded(first_command * between(random, 0.7, 10)))
    elif random.random() < 0.1:
        model.bounds = (None, None)
    # A held removal empties I after about 1/gain, and overshoots by more than it removes after about twice that.
    period = on_ticks(min(between(random, 0.15, 2.4) / level, 14))

    watched, typed_gain = I, gain
    if len(model.infected) > 1 and random.random() < 0.3:
        gain = typed_gain = rounded(gain * random.uniform(0.4, 0.9))
        watched = total(model.infected)
    elif len(model.infected) > 1:
        typed_gain = [[gain * (name == "I") for name in model.states]]
    linear = number(gain) * watched

    form = pick(random, {"sampled gain": 32, "trigger": 26, "typed linear": 18, "typed nonlinear": 24})
    if form == "sampled gain":
        return Law(form, ("SampledFeedback", {"gain": typed_gain, "period": period}), linear, period)
    if form == "trigger":
        return _triggered(random, model, linear, watched, typed_gain, dwell=on_ticks(period / 2))
    command = linear if form == "typed linear" else _nonlinear_removal(random, model, gain)
    return typed_law(form, command, pick(random, {None: 1, period: 1}))


def _triggered(random, model, command, watched, gain, dwell):
    dwell, power = pick(random, {0.0: 3, dwell: 2}), pick(random, {1: 2, 2: 1})
    threshold = between(random, 0.03, 0.9) if power == 1 else rounded(between(random, 0.05, 20) / model.size)
    if power == 1 and random.random() < 0.2:
        when = f"abs({watched.text} - held({watched.text})) > {threshold}*{watched.text}"
        typed = "Feedback", {"inputs": {"u": command.text}, "when": when, "dwell": dwell}
    else:
        name = "RelativeTrigger" if power == 1 else "QuadraticTrigger"
        typed = name, {"gain": gain, "threshold": threshold, "dwell": dwell}
    form = f"{'relative' if power == 1 else 'quadratic'} trigger{' with dwell' if dwell else ''}"
    return Law(form, typed, command, trigger=Trigger(watched, threshold, power, dwell))


def _nonlinear_removal(random, model, gain):
    knee, size = rounded(model.start["I"] * between(random, 1, 100)), model.size
    per_susceptible = rounded(gain / (model.shares["S"] * size))
    laws = [
        Term(f"{gain}*I/(1 + I/{knee})", lambda v: gain * v.I / (1 + v.I / knee)),
        Term(f"{gain}*I*(1 + I/{size})", lambda v: gain * v.I * (1 + v.I / size)),
        Term(f"{gain}*min(I, {knee})", lambda v: gain * np.minimum(v.I, knee)),
        Term(f"{gain}*{knee}*tanh(I/{knee})", lambda v: gain * knee * np.tanh(v.I / knee)),
        Term(f"{gain}*I*if(I > {knee}, 1.5, 1)", lambda v: gain * v.I * np.where(knee < v.I, 1.5, 1)),
        Term(f"{gain}*I*if(I > {knee}, 0.6, 1)", lambda v: gain * v.I * np.where(knee < v.I, 0.6, 1)),
        Term(f"{per_susceptible}*S*I", lambda v: per_susceptible * v.S * v.I),
    ]
    return laws[random.integers(len(laws))]


def _multiplying_law(random, model, level):
    most = min(rounded(level * between(random, 1.05, 3)), 1.0 if model.lever == "contacts" else 2.0)
    bounded = model.lever == "contacts" or random.random() < 0.6
    model.bounds = (0, most if bounded else None)
    usual = model.start["I"] * between(random, 0.3, 3)
    gain, alarm = rounded(level / max(usual, 0 if bounded else model.size / 4)), rounded(usual)
    period = pick(random, {None: 3, 1.0: 2, 7.0: 2})
    form = pick(random, {"constant": 3, "offset": 5, "floored": 5, "threshold": 4, "proportional": 2})
    proportional = number(gain) * named("I")
    if form == "floored" and period:
        model.bounds = (level, model.bounds[1])
        matrix = [[gain * (name == "I") for name in model.states]]
        return Law(form, ("SampledFeedback", {"gain": matrix, "period": period}), proportional, period)
    calm = pick(random, {level: 3, 0.0: 1})
    commands = {
        "constant": number(level),
        "offset": number(level) + proportional,
        "floored": Term(f"max({level}, {gain}*I)", lambda v: np.maximum(level, gain * v.I)),
        "threshold": Term(f"if(I > {alarm}, {most}, {calm})", lambda v: np.where(alarm < v.I, most, calm)),
        "proportional": proportional,
    }
    return typed_law(form, commands[form], period)


def typed_law(form, command, period):
    return Law(form, ("Feedback", {"inputs": {"u": command.text}, "period": period}), command, period)
