"""Random questions of capacity: a model, a rule that acts at a threshold, and limits near the peaks that follow."""

import math
from dataclasses import replace

import numpy as np

from .designs import Design, Law, Tiers, growth_at, level_near_the_edge, on_ticks, random_ranges, typed_law
from .models import Term, between, number, pick, random_model, rounded, total

LEVERS = {"contacts": 52, "isolation": 30, "removal": 15, "vaccination": 3}


def random_capacity_design(seed, index):
    random = np.random.default_rng([seed, index, 1])
    model = random_model(random, LEVERS, quiet=90, hospital=random.random() < 0.4)
    if model.lever == "removal":
        # Only flows are limited, and a held removal can empty I.
        model.as_equations = False
    uncertain = random_ranges(random, model) if random.random() < 0.3 else {}
    watched = model.infected if random.random() < 0.2 else ["I"]
    if "H" in model.states and random.random() < 0.15:
        watched = ["I", "H"] if random.random() < 0.7 else ["H"]

    longest = 3 if model.lever == "removal" else 14
    period = pick(random, {None: 2, 1.0: 2, 3.5: 2, 7.0: 4, 14.0: 1})
    period = period and min(period, float(longest))
    delay = on_ticks(random.uniform(0.25, longest / 2)) if random.random() < 0.6 else 0.0
    fraction = pick(random, {1.0: 6, 0.8: 1, 0.5: 2, 0.25: 1})

    # The rule acts at about `alarm` cases in I, and they grow by about `rise` until it has.
    growth = max(growth_at(model, model.params, 0.0), 0.0)
    alarm = model.start["I"] * (between(random, 0.3, 0.95) if random.random() < 0.25 else between(random, 1.05, 8))
    rise = math.exp(growth * (delay + (period or 0)))
    level = level_near_the_edge(random, model, uncertain) * random.uniform(1, 1.4)
    threshold = rounded(fraction * alarm * _per_case(model, watched, growth))
    peak = max(alarm, model.start["I"]) * rise
    law = _random_rule(random, model, watched, threshold, _strongest(random, model, level, peak), period)

    design = Design(model, law, fraction, delay)
    error = pick(random, {"none": 60, "bounded": 20, "random": 16, "both": 4})
    if error in ("bounded", "both"):
        width = between(random, 0.05, 0.4)
        uncertain["fraction"] = (rounded(fraction * (1 - width)), rounded(fraction * (1 + width)))
    if error in ("random", "both"):
        design = replace(design, error=between(random, 0.03, 0.4))

    asked = {"capacity": _random_limits(random, model, peak, growth)} | ({"uncertain": uncertain} if uncertain else {})
    if design.is_random:
        asked["risk"] = pick(random, {0.01: 1, 0.05: 3, 0.2: 2, 0.5: 2})
    if design.is_random or random.random() < 0.5:
        asked["t_final"] = pick(random, {20: 1, 60: 2, 180: 2})
    return replace(design, asked=asked)


def _per_case(model, names, growth):
    """Roughly what these states hold for each case in I, while the outbreak grows."""
    params, ratios = model.params, {}
    if "E" in model.states:
        ratios["E"] = (growth + params["gamma"]) / params["onset"]
    if "H" in model.states:
        ratios["H"] = params["admission"] / params["discharge"]
    return sum(ratios.get(name, 1.0) for name in names)


def _strongest(random, model, level, peak):
    """The rule's largest command. This also sets the input's bounds."""
    most = rounded(level * peak if model.lever == "removal" else level)
    if model.lever == "contacts":
        most = min(most, 1.0)
    model.bounds = (0, pick(random, {most: 1, 1.0 if model.lever == "contacts" else 2 * most: 1}))
    return most


def _random_rule(random, model, watched, threshold, most, period):
    report, calm = total(watched), rounded(most * pick(random, {0: 3, 0.3: 1}))
    form = pick(random, {"threshold": 4, "tiers": 4 if period else 0, "proportional": 2, "saturating": 1})
    if form == "tiers":
        return _random_tiers(random, " + ".join(watched), report, threshold, (calm, most), period)
    gain = rounded(most / threshold)
    commands = {
        "threshold": Term(
            f"if({report.text} > {threshold}, {most}, {calm})",
            lambda v: np.where(report.value(v) > threshold, most, calm),
        ),
        "proportional": number(gain) * report,
        "saturating": Term(
            f"{most}*tanh({report.text}/{threshold})", lambda v: most * np.tanh(report.value(v) / threshold)
        ),
    }
    return typed_law(form, commands[form], period)


def _random_tiers(random, watch, report, top, commands, period):
    count, spacing = int(random.integers(1, 4)), between(random, 1.3, 3)
    tiers = Tiers(
        thresholds=[rounded(top / spacing**below) for below in reversed(range(count))],
        levels=[rounded(level) for level in np.linspace(*commands, count + 1)],
        release=pick(random, {1.0: 3, 0.5: 2}),
        hold=period * pick(random, {0: 3, 2: 1, 3: 1}),
    )
    return Law("tiers", ("Tiers", {"watch": watch, "period": period} | vars(tiers)), report, period, tiers=tiers)


def _random_limits(random, model, peak, growth):
    """Of one or two sums of states. A plain number is that of all the infected."""
    room = between(random, 0.8, 5)

    def limit(names):
        return rounded(room * peak * _per_case(model, names, growth))

    if random.random() < 0.1:
        return limit(model.infected)
    choices = [[["I"]], [model.infected]]
    if "H" in model.states:
        choices += [[["H"]], [["H"]], [["I"], ["H"]], [["I", "H"]]]
    return {" + ".join(names): limit(names) for names in choices[random.integers(len(choices))]}
