"""The form of a closed loop without its numbers. Loops with one blueprint share one kernel."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import sympy as sp

from epictrl.loop.closed import ClosedLoop
from epictrl.loop.law import Law
from epictrl.model import TIME, Plant, evaluate, symbol
from epictrl.model.evaluation import symbols_in
from epictrl.model.functions import Past
from epictrl.model.tabulated import Tabulated
from epictrl.simulation.events import EventForm, event_form, events_of
from epictrl.simulation.history import Line

Named = tuple[tuple[Any, sp.Expr], ...]


class FlowForm(NamedTuple):
    source: int | None
    target: int | None
    rate: sp.Expr
    noise: Named
    new_infection: bool


class Blueprint(NamedTuple):
    method: str
    # The plant's states and its regime, which are `shown`, and then the clocks of its random events.
    states: tuple[sp.Symbol, ...]
    shown: int
    stage_totals: Named
    inputs: tuple[sp.Symbol, ...]
    infected: tuple[int, ...]
    compartments: tuple[int, ...]
    # The first `counted` flows move whole people. The last ones run the clocks down.
    flows: tuple[FlowForm, ...]
    counted: int
    events: tuple[EventForm, ...]
    white_noises: int
    noises: int
    plant_params: tuple[sp.Symbol, ...]
    drawn: tuple[sp.Symbol, ...]
    series: tuple[sp.Symbol, ...]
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
    # The observation, and the past: the observation's line comes first. `noted` is what the plant's lines store.
    scaled: tuple[int, ...]
    erring: tuple[int, ...]
    delayed: tuple[int, ...]
    lines: tuple[Line, ...]
    noted: Named

    @property
    def scheme(self) -> str:
        """The exact method steps what is continuous by Heun's scheme."""
        return "heun" if self.method == "exact" else self.method

    @property
    def is_random(self) -> bool:
        """Whether paths differ even with the same start and parameters."""
        return bool(self.noises or self.erring or self.counted or self.clocks)

    @property
    def clocks(self) -> tuple[sp.Symbol, ...]:
        return self.states[self.shown :]


def series_symbols(plant: Plant) -> dict[Tabulated, sp.Symbol]:
    """The kernel reads a series as it does a law's table, so new data need no new kernel."""
    return {Tabulated(TIME, each): symbol(f"series:{name}") for name, each in plant.series.items()}


def draw_up(closed: ClosedLoop, method: str, drawn: Iterable[str], integrals: Mapping[str, sp.Expr]) -> Blueprint:
    """The blueprint of the loop, where the parameters in `drawn` differ from path to path."""
    plant, law, observation = closed.plant, closed.law, closed.observation
    params = plant.params
    drawn = [name for name in drawn if name in params]
    counted = sum(name.startswith("dB:") for name in plant.noises)
    white = plant.noises[: len(plant.noises) - counted] if plant.diffuses_unless(drawn) else ()
    counted = counted if plant.diffuses_unless(drawn) or plant.events else 0

    events = [event_form(event, number) for number, event in enumerate(events_of(plant))]
    random = [event for event in events if event.kind == "random"]
    states = [*map(symbol, plant.readable), *(event.memory for event in random)]
    index = {state.name: k for k, state in enumerate(states)}
    noise_index = {name: k for k, name in enumerate(white)}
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
    flows += [FlowForm(index[event.memory.name], None, event.trigger, (), False) for event in random]

    rates = [rate for _, rate in law.integrators.values()]
    always = [*law.output.values(), *rates]
    sometimes = [*law.update.values(), *law.signals.values(), *law.averages.values(), law.guard or sp.S.Zero]
    read = [] if observation.is_exact else _states_read(plant, law, always + sometimes)
    read = list(range(len(plant.readable))) if law.callback else read
    reported = [k for k in read if plant.readable[k] in observation.reported_states(plant)]
    delayed = read if observation.delay else []
    only_at_ticks = law.period is not None and not (delayed and _states_read(plant, law, always))
    points = 4 if method == "adaptive" else 2
    late = [Line("reports", tuple(states[k] for k in delayed), 1 if only_at_ticks else points)] if delayed else []
    lines, noted, pasts = _plant_lines(plant, points)

    form = Blueprint(
        method=method,
        states=tuple(states),
        shown=len(plant.readable),
        stage_totals=tuple((name, sp.Add(*map(symbol, stages))) for name, stages in plant.stages.items()),
        inputs=tuple(map(symbol, plant.inputs)),
        infected=tuple(index[name] for name in plant.infected),
        compartments=tuple(index[name] for name in plant.compartments),
        flows=tuple(flows),
        counted=counted,
        events=tuple(events),
        white_noises=len(white),
        noises=len(white) + counted * (method != "exact"),
        plant_params=tuple(plant.param_values),
        drawn=tuple(map(symbol, drawn)),
        series=tuple(series_symbols(plant).values()),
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
        tables=(*law.tables, *series_symbols(plant).values()),
        signals=tuple(law.signals.items()),
        averages=tuple(law.averages.items()),
        scaled=tuple(reported) if observation.fraction != 1 else (),
        erring=tuple(reported) if observation.noise else (),
        delayed=tuple(delayed),
        lines=(*late, *lines),
        noted=tuple(noted.items()),
    )
    return substituted(substituted(form, pasts), series_symbols(plant))  # type: ignore[no-any-return]


def substituted(item: Any, meanings: Mapping[sp.Expr, sp.Expr]) -> Any:
    """An expression, or a nest of tuples with expressions in it, with these parts replaced."""
    if not meanings:
        return item
    if isinstance(item, tuple):
        return getattr(item, "_make", tuple)(substituted(part, meanings) for part in item)
    return item.xreplace(meanings) if isinstance(item, sp.Expr) else item


def _plant_lines(plant: Plant, points: int) -> tuple[list[Line], dict[sp.Symbol, sp.Expr], dict[Past, sp.Expr]]:
    """A line for each delay; the value that each of their rows notes; and what stands for each `past`."""
    by_delay: dict[sp.Expr, list[Past]] = {}
    for node in plant.delays:
        by_delay.setdefault(node.delay, []).append(node)
    lines: list[Line] = []
    noted: dict[sp.Symbol, sp.Expr] = {}
    pasts: dict[Past, sp.Expr] = {}
    for number, (delay, nodes) in enumerate(by_delay.items()):
        if evaluate([delay], plant.param_values)[0] == 0:
            pasts |= {node: node.args[0] for node in nodes}
            continue
        rows = {node: symbol(f"noted:{number}:{k}") for k, node in enumerate(nodes)}
        lines.append(Line(str(number), tuple(rows.values()), points, delay))
        noted |= {row: node.args[0] for node, row in rows.items()}
        pasts |= {node: lines[-1].past(row) for node, row in rows.items()}
    return lines, noted, pasts


def _states_read(plant: Plant, law: Law, expressions: Iterable[sp.Expr]) -> list[int]:
    """The states that the expressions read, directly or through the law's definitions."""
    used = set(symbols_in(map(sp.S, expressions)))
    for name, definition in reversed(list(law.definitions.items())):
        if name in used:
            used.update(symbols_in([sp.S(definition)]))
    return [k for k, name in enumerate(plant.readable) if symbol(name) in used]
