"""The states that hold infection, whether or not the plant lists them as infected."""

import functools

import numpy as np

from epictrl.analysis.dual import differentiate
from epictrl.analysis.system import Mask, System, reachable
from epictrl.errors import InputError
from epictrl.model import Flow, Plant
from epictrl.model.incidence import is_contact


@functools.lru_cache(maxsize=4)
def carriers_of(system: System) -> Mask:
    """The infected states, and those left off that list which they fill and which lead to more cases: the latent,
    the relapsing, vectors, a pathogen in water."""
    if not system.infected.any():
        raise InputError("The plant has no infected compartments. Name them, as in infected=['E', 'I'].")
    probe = system.probes(1)[0]
    # A rate that is switched off, as by u = 0 or p = 1, still shows what fills a state.
    nudged = {name: 0.999 * value + 1e-12 for name, value in system.fixed.items()}
    wider, susceptible = system.infected, np.zeros_like(system.infected)
    while True:
        values, slopes = system.jacobian(probe * ~wider)
        feeding = ~wider & (slopes[wider] > 0).any(axis=0)
        if not (feeding.any() or (wider & ~system.infected).any()):
            return wider
        fills = (slopes > 0) | (differentiate(system.drift, nudged, system.symbols, probe * ~wider)[1] > 0)
        # Of two states whose meeting makes cases, the susceptible one is drained by it, which in head counts shows only
        # in a large population. Where both are drained, as cells and virus are, it is the one that cases do not fill.
        drains = (slopes < 0) | (system.jacobian(system.scaled(probe, 1e9) * ~wider)[1] < 0)
        filled = fills[:, wider].any(axis=1)
        susceptible |= feeding & (drains & (~drains.T | np.outer(~filled, filled)) & feeding).any(axis=1)
        if not (feeding & ~susceptible).any():
            break
        wider = wider | (feeding & ~susceptible)
    if values[wider].any() or not reachable(fills & wider)[np.ix_(wider, system.infected)].any(axis=1).all():
        return system.infected
    carriers, others = set(system.named(wider)), set(system.named(~wider))
    spreads = any(is_contact(flow.rate, others, carriers) for flow in _default_infections(system, wider))
    return wider if spreads else system.infected


def new_infections_of(system: System) -> list[Flow]:
    """The flows that R0 is built on. A move from a carrier that was not listed as infected is none of them."""
    carriers = carriers_of(system)
    unlisted = system.named(carriers & ~system.infected)
    own = [flow for flow in system.plant.flows if flow.new_infection and flow.source not in unlisted]
    if not unlisted or (own and "new_infections" in system.plant.to_dict()):
        return own
    return _default_infections(system, carriers)


def _default_infections(system: System, infected: Mask) -> list[Flow]:
    arguments = system.plant.to_dict()
    stages, chosen = system.plant.stages, system.named(infected)
    typed = [name for name in system.plant.typed_states if stages.get(name, [name])[0] in chosen]
    arguments.update(infected=typed, new_infections=None)
    return [flow for flow in Plant(**arguments).flows if flow.new_infection]


def susceptible_or_all(system: System, carriers: Mask) -> Mask:
    slopes = system.jacobian(system.scaled(system.probes(1)[0], 1e9) * ~carriers)[1]
    losing = ~carriers & (slopes[:, carriers] < 0).any(axis=1)
    return losing if losing.any() else ~carriers
