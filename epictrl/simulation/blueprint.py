"""The form of a closed loop without its numbers. Loops with one blueprint share one kernel."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import sympy as sp

from epictrl.loop.closed import ClosedLoop
from epictrl.loop.law import Law
from epictrl.model import Plant, symbol
from epictrl.model.evaluation import symbols_in

Named = tuple[tuple[Any, sp.Expr], ...]


class FlowForm(NamedTuple):
    source: int | None
    target: int | None
    rate: sp.Expr
    noise: Named
    new_infection: bool


class Blueprint(NamedTuple):
    method: str
    states: tuple[sp.Symbol, ...]
    inputs: tuple[sp.Symbol, ...]
    infected: tuple[int, ...]
    compartmental: bool
    flows: tuple[FlowForm, ...]
    white_noises: int
    noises: int
    plant_params: tuple[sp.Symbol, ...]
    drawn: tuple[sp.Symbol, ...]
    integrals: Named
    # The law.
    law_params: tuple[sp.Symbol, ...]
    output: tuple[sp.Expr, ...]
    definitions: Named
    held: tuple[sp.Symbol, ...]
    update: Named
    integrators: Named
    guard: sp.Expr | None
    clocked: bool
    called_back: bool
    tables: tuple[sp.Symbol, ...]
    signals: Named
    averages: Named
    # The observation. A delayed state is seen through a polynomial in time with this many `points`.
    scaled: tuple[int, ...]
    erring: tuple[int, ...]
    delayed: tuple[int, ...]
    points: int


def draw_up(closed: ClosedLoop, method: str, drawn: Iterable[str], integrals: Mapping[str, sp.Expr]) -> Blueprint:
    """The blueprint of the loop, where the parameters in `drawn` differ from path to path."""
    plant, law, observation = closed.plant, closed.law, closed.observation
    drawn = [name for name in drawn if name not in plant.states]
    noises = plant.noises if plant.is_noisy_unless(drawn) else ()
    index = {name: k for k, name in enumerate(plant.states)}
    white = len(noises) - len(plant.flows) * plant.demographic_noise
    noise_index = {name: k for k, name in enumerate(noises[:white])}
    flows = [
        FlowForm(
            index.get(flow.source or ""),
            index.get(flow.target or ""),
            flow.rate,
            tuple((noise_index[name], part) for name, part in flow.noise.items() if name in noise_index),
            flow.new_infection,
        )
        for flow in plant.flows
    ]
    rates = [rate for _, rate in law.integrators.values()]
    always = [*law.output.values(), *rates]
    sometimes = [*law.update.values(), *law.signals.values(), *law.averages.values(), law.guard or sp.S.Zero]
    read = [] if observation.is_exact else _states_read(plant, law, always + sometimes)
    read = list(range(len(index))) if law.callback else read
    reported = [k for k in read if plant.states[k] in observation.reported_states(plant)]
    delayed = read if observation.delay else []
    only_at_ticks = law.period is not None and not (delayed and _states_read(plant, law, always))
    return Blueprint(
        method=method,
        states=tuple(map(symbol, plant.states)),
        inputs=tuple(map(symbol, plant.inputs)),
        infected=tuple(index[name] for name in plant.infected),
        compartmental=plant.compartmental,
        flows=tuple(flows),
        white_noises=max(white, 0),
        noises=len(noises),
        plant_params=tuple(plant.param_values),
        drawn=tuple(map(symbol, drawn)),
        integrals=tuple(integrals.items()),
        law_params=tuple(law.params),
        output=tuple(law.output.get(name, sp.S.Zero) for name in plant.inputs),
        definitions=tuple(law.definitions.items()),
        held=tuple(dict.fromkeys([*law.held, *law.commands])),
        update=tuple(law.update.items()),
        integrators=tuple(zip(law.integrators, rates, strict=True)),
        guard=law.guard,
        clocked=law.clocked,
        called_back=bool(law.commands),
        tables=tuple(law.tables),
        signals=tuple(law.signals.items()),
        averages=tuple(law.averages.items()),
        scaled=tuple(reported) if observation.fraction != 1 else (),
        erring=tuple(reported) if observation.noise else (),
        delayed=tuple(delayed),
        points=0 if not delayed else 1 if only_at_ticks else 4 if method == "adaptive" else 2,
    )


def _states_read(plant: Plant, law: Law, expressions: Iterable[sp.Expr]) -> list[int]:
    """The states that the expressions read, directly or through the law's definitions."""
    used = set(symbols_in(map(sp.S, expressions)))
    for name, definition in reversed(list(law.definitions.items())):
        if name in used:
            used.update(symbols_in([sp.S(definition)]))
    return [k for k, name in enumerate(plant.states) if symbol(name) in used]
