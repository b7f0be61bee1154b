"""Read what only the filter takes: priors, and parameters that wander."""

from typing import Any, NamedTuple

from epictrl.data.fitting.filtered.priors import DISPERSION, Prior, is_distribution, read_prior
from epictrl.data.fitting.filtered.wander import FIRST_GUESS, size_of, with_wandering
from epictrl.data.fitting.unknowns import read_guesses
from epictrl.errors import unknown_name
from epictrl.model import Plant, checks

_POSITIVE = (0, None)


class Plain(NamedTuple):
    """The same question, in the terms that both methods take."""

    plant: Plant
    guesses: dict[str, float]
    bounds: dict[str, Any]
    x0: Any
    priors: dict[str, Prior]


def in_plain_terms(plant: Plant, estimate: Any, bounds: Any, x0: Any, priors: Any, wander: Any) -> Plain:
    """A prior gives a guess and bounds. A parameter that wanders becomes a state, and its pace a new parameter."""
    paces, own_bounds = _read_paces(wander), checks.mapping(bounds, "bounds", "{'beta': (0.1, 5)}")
    given = dict(estimate.items()) if hasattr(estimate, "items") else read_guesses(plant, estimate, x0)
    given |= {size_of(name): pace for name, pace in paces.items() if size_of(name) not in given}
    distributions = {name: each for name, each in given.items() if is_distribution(each)}
    distributions |= checks.mapping(priors, "priors", "{'beta': stats.uniform(0, 1)}")

    positive = {*plant.compartments, *plant.stages, *paces, *map(size_of, paces)}
    stated, bounds = {}, dict(own_bounds)
    for name, distribution in distributions.items():
        is_dispersion = name.endswith(DISPERSION) and name not in plant.params
        usual = _POSITIVE if is_dispersion or name in positive else None
        stated[name], given[name], bounds[name] = read_prior(name, distribution, own_bounds.get(name, usual))
        if is_dispersion:
            del given[name], bounds[name]
    plain = Plain(plant, read_guesses(plant, given, x0), bounds, x0, stated)
    # The range of a prior is that of the start alone.
    ranges = {name: checks.interval(own_bounds.get(name, _POSITIVE), f"the bounds of {name}") for name in paces}
    return _wandering(plain, ranges) if ranges else plain


def _read_paces(wander: Any) -> dict[str, Any]:
    if hasattr(wander, "items"):
        return checks.mapping(wander, "wander", "{'beta': 0.05}")
    return dict.fromkeys(checks.texts(wander, "wander"), FIRST_GUESS)


def _wandering(plain: Plain, ranges: dict[str, tuple[float, float]]) -> Plain:
    """Each name wanders within its range, from a start that is estimated or else is the plant's value."""
    plant, guesses, x0 = plain.plant, plain.guesses, plain.x0
    values = plant.params | guesses
    if unknown := [name for name in ranges if name not in values]:
        raise unknown_name(unknown[0], values, "parameter", "wander")
    starts = {name: values[name] for name in ranges}
    known_starts = {name: start for name, start in starts.items() if name not in guesses}
    if x0 is not None and not hasattr(x0, "items"):
        x0 = dict(zip(plant.states, plant.start(x0).tolist(), strict=True))
    return plain._replace(
        plant=with_wandering(plant, starts, ranges),
        bounds={name: ends for name, ends in (ranges | plain.bounds).items() if name not in known_starts},
        x0=({} if x0 is None else dict(x0.items())) | known_starts,
    )
