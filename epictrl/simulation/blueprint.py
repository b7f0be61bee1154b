"""The form of a closed loop without its numbers. Loops with one blueprint share one kernel."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import sympy as sp

from epictrl.loop.closed import ClosedLoop
from epictrl.loop.law import Jump, Law
from epictrl.model import TIME, Plant, evaluate, symbol
from epictrl.model.counting import Tally, new_infections
from epictrl.model.evaluation import symbols_in
from epictrl.model.events import Every
from epictrl.model.functions import Past
from epictrl.model.regimes import REGIME
from epictrl.model.tabulated import Tabulated
from epictrl.simulation.events import EventForm, due_by_now, event_form, events_of
from epictrl.simulation.history import Line

Named = tuple[tuple[Any, sp.Expr], ...]


class FlowForm(NamedTuple):
    source: int | None
    target: int | None
    rate: sp.Expr
    noise: Named


class StreamForm(NamedTuple):
    name: str
    expression: sp.Expr
    restarted: tuple[sp.Symbol, ...]
    """The tallies that count from the last report."""
    is_random: bool

    @property
    def row(self) -> sp.Symbol:
        """Holds the latest report."""
        return symbol(f"report:{self.name}")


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
    # What flows and events carry: `cases` first. The streams' tallies of rates are among the integrals.
    tallies: tuple[tuple[str, Tally], ...]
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
    reads: tuple[sp.Expr, ...]
    jumps: tuple[tuple[sp.Expr, Named], ...]
    """For each, how many are due by now, and its changes."""
    estimates: tuple[tuple[str, sp.Expr, sp.Expr | None], ...]
    """Each one's name, its value, and the truth if the plant has such a name."""
    # The observation, and the past: the observation's line comes first. `noted` is what the plant's lines store.
    streams: tuple[StreamForm, ...]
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
        return bool(self.noises or self.erring or self.counted or self.clocks or any(x.is_random for x in self.streams))

    @property
    def clocks(self) -> tuple[sp.Symbol, ...]:
        return self.states[self.shown :]


def series_symbols(plant: Plant) -> dict[Tabulated, sp.Symbol]:
    """The kernel reads a series as it does a law's table, so new data need no new kernel."""
    return {Tabulated(TIME, each): symbol(f"series:{name}") for name, each in plant.series.items()}


def draw_up(
    closed: ClosedLoop,
    method: str,
    drawn: Iterable[str],
    integrals: Mapping[str, sp.Expr],
    further_tallies: Mapping[str, Tally],
) -> Blueprint:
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
        )
        for flow in plant.flows
    ]
    flows += [FlowForm(index[event.memory.name], None, event.trigger, ()) for event in random]

    rates = [rate for _, rate in law.integrators.values()]
    always = [*law.output.values(), *rates]
    sometimes = [*law.update.values(), *law.signals.values(), *law.averages.values(), law.guard or sp.S.Zero]
    reads = tuple(map(symbol, plant.readable) if law.reads is None else law.reads) if law.callback else ()
    sometimes += [*reads, *law.estimates.values(), *(each for jump in law.jumps for each in jump.changes.values())]
    read = [] if observation.is_exact or observation.streams else _states_read(plant, law, always + sometimes)
    reported = [k for k in read if plant.readable[k] in observation.reported_states(plant)]
    delayed = read if observation.delay else []
    only_at_ticks = law.period is not None and not law.jumps and not (delayed and _states_read(plant, law, always))
    points = 4 if method == "adaptive" else 2
    late = Line(
        "reports",
        tuple(states[k] for k in delayed),
        1 if only_at_ticks else points,
        keeps_constants=bool(events) or method == "exact",
        numbered=(symbol(REGIME),) if plant.regimes else (),
    )
    lines, noted, pasts = _plant_lines(plant, points)

    streams, tallies = _streams(closed)
    tallies |= further_tallies
    integrated = {name: tally.rate for name, tally in tallies.items() if tally.rate is not None}
    named = {*plant.readable, *plant.stages, *params}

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
        tallies=(("cases", new_infections(plant)), *(item for item in tallies.items() if item[0] not in integrated)),
        integrals=(*integrals.items(), *integrated.items()),
        law_params=(*law.params, *law.columns),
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
        reads=reads,
        jumps=tuple((due_by_now(_clock_of(jump)), tuple(jump.changes.items())) for jump in law.jumps),
        estimates=tuple((name, x, plant.parse(name) if name in named else None) for name, x in law.estimates.items()),
        streams=streams,
        scaled=tuple(reported) if observation.fraction != 1 else (),
        erring=tuple(reported) if observation.noise else (),
        delayed=tuple(delayed),
        lines=(late, *lines) if delayed else tuple(lines),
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


def total_row(name: str) -> sp.Symbol:
    return symbol(f"total:{name}")


def _streams(closed: ClosedLoop) -> tuple[tuple[StreamForm, ...], dict[str, Tally]]:
    streams = []
    tallies: dict[str, Tally] = {}
    for name, stream in (closed.observation.streams or {}).items():
        count = stream.count(name, closed.plant)
        rows = {each: total_row(each.name) for each in count.tallies}
        tallies |= {each.name: tally for each, tally in count.tallies.items()}
        restarted = tuple(rows.values()) if count.kind == "new" else ()
        streams.append(StreamForm(name, count.expression.xreplace(rows), restarted, stream.is_random))
    return tuple(streams), tallies


def _clock_of(jump: Jump) -> Every:
    return Every(sp.Rational(jump.period), sp.Rational(jump.first), None)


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
