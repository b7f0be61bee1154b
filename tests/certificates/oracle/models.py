"""Random epidemic models. Each rate is written twice: as text for the product, and as a NumPy function."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter

import numpy as np

SHAPES = {
    "SIS": (["S"], ["I"], []),
    "SIR": (["S"], ["I"], ["R"]),
    "SEIR": (["S"], ["E", "I"], ["R"]),
    "SEIAR": (["S"], ["E", "I", "A"], ["R"]),
    "two classes": (["S", "S2"], ["I", "I2"], ["R"]),
}
"""The susceptible, the infected and the other states."""

LEVERS = {"removal": 58, "contacts": 15, "isolation": 13, "vaccination": 8, "none": 6}


class View:
    """The states, the parameters, `u`, `t` and the population `N`, as attributes."""

    @cached_property
    def N(self):
        return self.x.sum(axis=0)


@dataclass(frozen=True)
class Term:
    """The function takes a `View`."""

    text: str
    value: Callable

    def __mul__(self, other):
        first, second = self.value, other.value
        return Term(f"{self.text}*{other.text}", lambda v: first(v) * second(v))

    def __add__(self, other):
        first, second = self.value, other.value
        return Term(f"({self.text} + {other.text})", lambda v: first(v) + second(v))


def named(name):
    return Term(name, attrgetter(name))


def total(names):
    first, *others = map(named, names)
    return sum(others, first)


def number(value):
    return Term(repr(value), lambda v: value)


@dataclass(frozen=True)
class Flow:
    """Moves `rate dt + noise dW`. An end that is "" is the outside world."""

    source: str
    target: str
    rate: Term
    noise: Term | None = None

    @property
    def text(self):
        return self.rate.text + (f" + {self.noise.text}*dW" if self.noise else "")


@dataclass
class Model:
    """`shares` is the part of the population of `size` that each susceptible state holds when nobody is immune.

    `season` is the time after which the rates repeat, if they vary.
    """

    shape: str
    lever: str
    size: float
    states: list[str]
    infected: list[str]
    shares: dict[str, float]
    params: dict[str, float]
    as_equations: bool
    flows: list[Flow] = field(default_factory=list)
    start: dict[str, float] = field(default_factory=dict)
    bounds: tuple[float | None, float | None] = (0, None)
    season: float | None = None

    @property
    def noisy(self):
        return any(flow.noise for flow in self.flows)

    @cached_property
    def cases(self):
        """Where the infected states are among all. They stand together."""
        first = self.states.index(self.infected[0])
        return slice(first, first + len(self.infected))

    @cached_property
    def effects(self):
        """States by flows: +1 on a flow's target and -1 on its source."""
        return np.array([[(f.target == name) - (f.source == name) for f in self.flows] for name in self.states], float)

    def view(self, x, params, t=0.0, u=0.0):
        view = View()
        view.__dict__ = {"x": x, "t": t, "u": u, **params}
        for row, name in enumerate(self.states):
            view.__dict__[name] = x[row]
        return view

    def rates(self, view):
        return np.array([flow.rate.value(view) for flow in self.flows])

    def drift(self, x, params, u, t=0.0):
        return self.effects @ self.rates(self.view(x, params, t, u))

    def diffusion(self, x, params, u):
        view = self.view(x, params, 0.0, u)
        return self.effects @ [flow.noise.value(view) if flow.noise else 0.0 for flow in self.flows]

    def clip(self, command):
        low, high = self.bounds
        command = command if low is None else np.maximum(command, low)
        return command if high is None else np.minimum(command, high)

    def typed(self):
        """The arguments of `Plant`."""
        if self.as_equations:
            dynamics = {"equations": {name: self._equation(name) for name in self.states}}
        else:
            dynamics = {"flows": [f"{flow.source} -> {flow.target}: {flow.text}".strip() for flow in self.flows]}
        if any("/N" in flow.text for flow in self.flows):
            dynamics["definitions"] = {"N": " + ".join(self.states)}
        inputs = {} if self.lever == "none" else {"u": self.bounds}
        rest = {"params": self.params, "inputs": inputs, "infected": self.infected, "states": self.states}
        return dynamics | rest | {"x0": self.start}

    def _equation(self, name):
        ends = [flow for flow in self.flows if name in (flow.source, flow.target)]
        return " ".join(f"{'+' if flow.target == name else '-'} ({flow.text})" for flow in ends).removeprefix("+ ")


def pick(random, weights):
    """A key of `weights`, with a chance in proportion to its value."""
    chances = np.array(list(weights.values()), float)
    return list(weights)[random.choice(len(chances), p=chances / chances.sum())]


def rounded(value, digits=3):
    return float(f"{value:.{digits}g}")


def between(random, low, high):
    """Log-uniform, with the few digits that a user would type."""
    return rounded(np.exp(random.uniform(np.log(low), np.log(high))), 2)


def random_model(random, levers=LEVERS, *, quiet=440, hospital=False):
    """Where several states are infected, `quiet` is the weight of no noise against 32 for noise."""
    shape = pick(random, {"SIS": 20, "SIR": 38, "SEIR": 22, "SEIAR": 10, "two classes": 10})
    lever = pick(random, levers)
    susceptible, infected, others = SHAPES[shape]
    gamma = between(random, 0.08, 0.3)
    reproduction = random.uniform(0.5, 1.3) if lever == "none" else random.uniform(1.2, 3)
    model = Model(
        shape=shape,
        lever=lever,
        size=pick(random, {1.0: 6, 1000.0: 2, 1e6: 2}),
        states=[
            *susceptible,
            *infected,
            *(["H"] if hospital else []),
            *others,
            *(["V"] if lever == "vaccination" else []),
        ],
        infected=infected,
        shares={"S": 0.4, "S2": 0.6} if shape == "two classes" else {"S": 1.0},
        params={"beta": rounded(gamma * reproduction, 2), "gamma": gamma},
        as_equations=random.random() < 0.15,
    )
    noise = pick(random, {"": 68 if len(infected) == 1 else quiet, "infection": 22, "recovery": 10})
    if noise:
        model.params["sigma"] = between(random, 0.02, 0.25)
    _add_infection(random, model, noisy=noise == "infection")
    _add_course(random, model, noisy=noise == "recovery")
    if hospital:
        _add_hospital(random, model)
    _add_turnover(random, model)
    model.start = _random_start(random, model)
    return model


def _add_infection(random, model, *, noisy):
    size, I = model.size, named("I")
    scale = number(1 / size)
    incidence = pick(random, {"mass action": 5, "frequency": 3, "saturating": 2})
    if incidence == "frequency":
        scale = Term("1/N", lambda v: 1 / v.N)
    elif incidence == "saturating":
        crowding = rounded(between(random, 1, 30) / size)
        scale *= Term(f"1/(1 + {crowding}*I)", lambda v: 1 / (1 + crowding * v.I))

    season, swing = pick(random, {"": 80, "smooth": 14, "weekly": 6}), between(random, 0.05, 0.4)
    if season == "smooth":
        length = model.season = pick(random, {30: 1, 91: 1, 365: 1})
        wave = Term(f"cos(2*pi*t/{length})", lambda v: np.cos(2 * np.pi * v.t / length))
        scale *= number(1) + number(swing) * wave
    elif season == "weekly":
        model.season = 7
        scale *= Term(f"if(t % 7 < 5, 1, 1 - {swing})", lambda v: 1 if v.t % 7 < 5 else 1 - swing)
    if model.lever == "contacts":
        scale *= Term("(1 - u)", lambda v: 1 - v.u)

    if model.shape == "two classes":
        across, within = number(between(random, 0.1, 0.5)), number(between(random, 0.2, 0.6))
        routes = [("S", "I", number(2) * I + across * named("I2")), ("S2", "I2", across * I + within * named("I2"))]
    elif model.shape == "SEIAR":
        routes = [("S", "E", I + number(between(random, 0.2, 0.7)) * named("A"))]
    else:
        routes = [("S", model.infected[0], I)]
    for source, target, infectious in routes:
        contacts = named(source) * infectious * scale
        model.flows.append(Flow(source, target, named("beta") * contacts, named("sigma") * contacts if noisy else None))


def _add_course(random, model, *, noisy):
    gamma, I, u = named("gamma"), named("I"), named("u")
    if "E" in model.states:
        model.params["onset"] = between(random, 0.15, 0.6)
        onset = named("onset") * named("E")
        if "A" in model.states:
            silent = between(random, 0.15, 0.4)
            model.flows += [Flow("E", "A", number(silent) * onset), Flow("A", "R", gamma * named("A"))]
            onset = number(rounded(1 - silent)) * onset
        model.flows.append(Flow("E", "I", onset))
    recovery = {"removal": gamma * I + u, "isolation": (gamma + u) * I}.get(model.lever, gamma * I)
    model.flows.append(Flow("I", "R" if "R" in model.states else "S", recovery, named("sigma") * I if noisy else None))
    if "I2" in model.states:
        model.flows.append(Flow("I2", "R", gamma * named("I2")))
    if model.lever == "vaccination":
        model.flows += [Flow(name, "V", u * named(name)) for name in model.shares]


def _add_hospital(random, model):
    model.params |= {"admission": between(random, 0.003, 0.03), "discharge": between(random, 0.05, 0.2)}
    model.flows.append(Flow("I", "H", named("admission") * named("I")))
    model.flows.append(Flow("H", "R" if "R" in model.states else "S", named("discharge") * named("H")))


def _add_turnover(random, model):
    """Births and deaths, or immunity that wanes."""
    if random.random() < (0.75 if model.lever == "vaccination" else 0.35):
        model.params["mu"], mu = between(random, 0.005, 0.05), named("mu")
        model.flows += [Flow("", name, mu * number(share * model.size)) for name, share in model.shares.items()]
        model.flows += [Flow(name, "", mu * named(name)) for name in model.states]
    elif "R" in model.states and len(model.shares) == 1 and random.random() < 0.2:
        model.params["waning"] = between(random, 0.005, 0.05)
        model.flows.append(Flow("R", "S", named("waning") * named("R")))


def _random_start(random, model):
    start = dict.fromkeys(model.states, 0.0)
    cases = between(random, 1e-4, 0.04)
    for name in model.infected:
        start[name] = cases * (1 if name == "I" else pick(random, {0: 2, 0.5: 1, 2: 1}))
    if "R" in start:
        start["R"] = pick(random, {0.0: 5, 0.05: 2, 0.3: 2, 0.6: 1})
    crowd = pick(random, {1.0: 8, 0.7: 1, 1.3: 1}) if "mu" in model.params else 1.0
    susceptible = crowd * (1 - sum(start.values()))
    start |= {name: share * susceptible for name, share in model.shares.items()}
    return {name: rounded(value * model.size, 10) for name, value in start.items()}
