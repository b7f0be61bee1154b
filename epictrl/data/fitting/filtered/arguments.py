"""Read what only the filter takes: priors, and parameters that wander."""

from typing import Any, NamedTuple

from epictrl.data.fitting.filtered.priors import DISPERSION, Prior, is_distribution, read_prior
from epictrl.data.fitting.filtered.wander import FIRST_GUESS, size_of, with_wandering
from epictrl.data.fitting.unknowns import read_guesses
from epictrl.errors import unknown_name
from epictrl.model import Plant, checks


class Plain(NamedTuple):
    """The same question, in the terms that both methods take."""

    plant: Plant
    guesses: dict[str, float]
    bounds: dict[str, Any]
    x0: Any
    priors: dict[str, Prior]


def in_plain_terms(plant: Plant, estimate: Any, bounds: Any, x0: Any, priors: Any, wander: Any) -> Plain:
    """A prior gives a guess and bounds. A parameter that wanders becomes a state, and its pace a new parameter."""
    bounds = checks.mapping(bounds, "bounds", "{'beta': (0.1, 5)}")
    paces = checks.mapping(wander, "wander", "{'beta': 0.05}") if hasattr(wander, "items") else None
    paces = dict.fromkeys(checks.texts(wander, "wander"), FIRST_GUESS) if paces is None else paces
    given = dict(estimate.items()) if hasattr(estimate, "items") else read_guesses(plant, estimate, x0)
    given |= {size_of(name): pace for name, pace in paces.items() if size_of(name) not in given}

    distributions = {name: each for name, each in given.items() if is_distribution(each)}
    stated = {}
    for name, each in (distributions | checks.mapping(priors, "priors", "{'beta': stats.uniform(0, 1)}")).items():
        positive = name.endswith(DISPERSION) or name in (
            *plant.compartments,
            *plant.stages,
            *paces,
            *map(size_of, paces),
        )
        stated[name], given[name], bounds[name] = read_prior(
            name, each, bounds.get(name, (0, None) if positive else None)
        )
        if name.endswith(DISPERSION) and name not in plant.params:
            del given[name], bounds[name]
    guesses = read_guesses(plant, given, x0)
    if not paces:
        return Plain(plant, guesses, bounds, x0, stated)

    values = plant.params | guesses
    for name in paces.keys() - values.keys():
        raise unknown_name(name, values, "parameter", "wander")
    starts = {name: values[name] for name in paces}
    # The range of a prior is that of the start alone.
    limits = {name: (0, None) if name in stated else bounds.get(name, (0, None)) for name in paces}
    ranges = {name: checks.interval(ends, f"the bounds of {name}") for name, ends in limits.items()}
    bounds = {name: ends for name, ends in (ranges | bounds).items() if name in guesses or name not in paces}
    if x0 is not None and not hasattr(x0, "items"):
        x0 = dict(zip(plant.states, plant.start(x0).tolist(), strict=True))
    x0 = dict((x0 or {}).items()) | {name: start for name, start in starts.items() if name not in guesses}
    return Plain(with_wandering(plant, starts, ranges), guesses, bounds, x0, stated)
