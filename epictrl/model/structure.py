"""Read a plant's text into symbols, flows and events. Nothing here depends on the parameters' values."""

import dataclasses
import functools
import graphlib
from collections.abc import Mapping, Sequence

import sympy as sp

from epictrl.errors import InputError, unknown_name
from epictrl.model import incidence
from epictrl.model.elapsed import event_after, series_after
from epictrl.model.evaluation import subexpressions, symbols_in
from epictrl.model.event_text import parse_event
from epictrl.model.events import Action, Event, Move, Poisson, When
from epictrl.model.features import Feature
from epictrl.model.flows import Flow, split_flow, split_noise
from epictrl.model.functions import Absolute, Past
from epictrl.model.names import TIME, check_name, is_noise, symbol
from epictrl.model.parser import names_in, parse
from epictrl.model.regimes import REGIME, by_regime
from epictrl.model.source import Source
from epictrl.model.stages import Chain, stage_names
from epictrl.model.tabulated import Series, Tabulated

MAX_STATES = 1000


class Structure:
    """Stages are written out here, so `states`, `infected`, `flows` and `events` know only the single stages."""

    def __init__(self, source: Source) -> None:
        self.source = source
        arrows = [split_flow(text) for text in source.flows]
        signed = [check_name(state, "state") for state, _ in source.equations]
        compartments = _compartments(source, [end for arrow in arrows for end in arrow[:2] if end], signed)
        typed = _order_states([*compartments, *signed], source.states)
        for name in source.infected:
            if name not in typed:
                raise unknown_name(name, typed, "state", "infected")
        self.typed_states, self.stages = typed, _stages(source, compartments)
        self.states, self.infected = self._in_stages(typed), self._in_stages(source.infected)
        self.compartments = self._in_stages([name for name in typed if name not in signed])
        _check_count(self.states)
        self.series = tuple(series_after(each, source.calendar.elapsed) for each in source.series)
        self.names = _name_table(source, list(dict.fromkeys([*typed, *self.states])), self.series)

        flows = [self._flow(*arrow) for arrow in arrows]
        equations = [self._flow(None, state, rate, equation=True) for state, rate in source.equations]
        if compartments:
            flows = incidence.mark_flows(flows, source.infected, source.new_infections)
        else:
            equations = incidence.split_equations(equations, source.infected, self._given_incidence())
        events = [self._event(number, typed, flows) for number in range(len(source.events))]
        for name, stages in self.stages.items():
            chain = Chain(name, stages, compartments)
            flows = chain.flows(flows, source.inputs)
            events = [dataclasses.replace(event, actions=chain.actions(event.actions)) for event in events]
        counted, flows = len(flows), flows + equations
        if self.stages:
            totals = {symbol(name): sp.Add(*map(symbol, stages)) for name, stages in self.stages.items()}
            self.names = {name: meaning.xreplace(totals) for name, meaning in self.names.items()}
            flows = [flow.substituted(totals) for flow in flows]
            events = [event.substituted(totals) for event in events]

        self.white_noises = tuple(sorted({name for flow in flows for name in flow.noise}, key=lambda w: (len(w), w)))
        self.demographic_noises = tuple(f"dB:{k}" for k in range(counted)) if source.demographic_noise else ()
        for k, name in enumerate(self.demographic_noises):
            flows[k] = dataclasses.replace(flows[k], noise={**flows[k].noise, name: sp.sqrt(Absolute(flows[k].rate))})
        coming = [event_after(event, source.calendar.elapsed) for event in events]
        self.flows, self.events = tuple(flows), tuple(filter(None, coming))
        self.spent_events = tuple(event for event, rest in zip(events, coming, strict=True) if rest is None)
        self.names["t"] = TIME  # in all but the plant's own text
        self.delays = self._delays()

    def _in_stages(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(each for name in names for each in self.stages.get(name, [name]))

    def _parse(self, text: str | float, where: str) -> sp.Expr:
        return parse(self.source.calendar.own.with_times(text), self.names, where, noises=True, delays=True)

    def _flow(self, source: str | None, target: str | None, rate: str, *, equation: bool = False) -> Flow:
        arrow = f"{source or ''} -> {target or ''}".strip()
        where = f"the equation for {target}" if equation else f"the flow {arrow}"
        return Flow(source, target, *split_noise(self._parse(rate, where), where))

    def _event(self, number: int, states: Sequence[str], flows: Sequence[Flow]) -> Event:
        """A move counts as cases if it brings people from an uninfected state, or takes a flow of new infections."""
        source, name = self.source, f"event {number + 1}"
        event = parse_event(source.events[number], name, self._parse, source.calendar.own, states, source.params)
        if any(is_noise(each.name) for each in symbols_in([*event.timing, *event.sizes])):
            raise InputError(f"A noise stands in {name}, but belongs only in flows and equations. Remove it there.")
        infections = {(flow.source, flow.target) for flow in flows if flow.new_infection}

        def marked(action: Action) -> Action:
            if not isinstance(action, Move):
                return action
            enters = action.target in source.infected and action.source not in (None, *source.infected)
            by_default = enters and source.new_infections is None
            return action._replace(new_infection=by_default or (action.source, action.target) in infections)

        return dataclasses.replace(event, actions=tuple(map(marked, event.actions)))

    def _delays(self) -> tuple[Past, ...]:
        texts = (*self.source.flows, *self.source.equations, *self.source.definitions, *self.source.events)
        if not any("past" in str(text) for text in texts):
            return ()
        parts = [part for flow in self.flows for part in (flow.rate, *flow.noise.values())]
        parts += [part for event in self.events for part in (*event.timing, *event.sizes)]
        found = tuple(node for node in subexpressions([*parts, *self.names.values()]) if isinstance(node, Past))
        for node in found:
            if varying := [each.name for each in symbols_in([node.delay]) if each.name not in self.source.params]:
                raise InputError(f"The delay in {node} uses {varying[0]}. Write it with numbers and parameters alone.")
        return found

    @functools.cached_property
    def features(self) -> frozenset[Feature]:
        triggers = {type(event.trigger) for event in self.events}
        present = {
            Feature.SIGNED_STATES: 0 < len(self.compartments) < len(self.states),
            Feature.TIMED_EVENTS: any(event.is_timed for event in self.events),
            Feature.CONDITIONAL_EVENTS: When in triggers,
            Feature.RANDOM_EVENTS: Poisson in triggers,
            Feature.REGIMES: self.source.regimes,
            Feature.STAGES: self.stages,
            Feature.DELAYS: self.delays,
            Feature.SERIES: self.source.series,
        }
        return frozenset(feature for feature, found in present.items() if found)

    def _given_incidence(self) -> dict[str, Flow] | None:
        if self.source.incidence is None:
            return None
        for state, _ in self.source.incidence:
            if state not in self.source.infected:
                raise unknown_name(state, self.source.infected, "infected state", "new_infections")
        return {state: self._flow(None, state, rate) for state, rate in self.source.incidence}

    def _net(self, amounts: Sequence[sp.Expr]) -> list[sp.Expr]:
        """What each state gains when each flow moves its amount."""
        terms: dict[str | None, list[sp.Expr]] = {name: [] for name in (*self.states, None)}
        for flow, amount in zip(self.flows, amounts, strict=True):
            terms[flow.target].append(amount)
            terms[flow.source].append(-amount)
        return [sp.Add(*terms[state]) for state in self.states]

    @functools.cached_property
    def totals(self) -> dict[str, sp.Expr]:
        """The sums that rules, costs and integrals can use by name."""
        sums = {
            "infected": sp.Add(*map(symbol, self.infected)),
            "incidence": sp.Add(*(flow.rate for flow in self.flows if flow.new_infection)),
        }
        return {name: total for name, total in sums.items() if total != 0}

    @functools.cached_property
    def drift(self) -> sp.ImmutableMatrix:
        return sp.ImmutableMatrix(self._net([flow.rate for flow in self.flows]))

    @functools.cached_property
    def diffusion(self) -> sp.ImmutableMatrix:
        noises = self.white_noises + self.demographic_noises
        columns = [self._net([flow.noise.get(name, sp.S.Zero) for flow in self.flows]) for name in noises]
        return sp.ImmutableMatrix(len(self.states), len(noises), lambda i, j: columns[j][i])


read_structure = functools.lru_cache(maxsize=128)(Structure)


def _compartments(source: Source, ends: Sequence[str], signed: Sequence[str]) -> list[str]:
    """The ends of flows and of events' moves. A move may end in a state of an equation too, but a flow may not."""
    if both := [name for name in signed if name in ends]:
        raise InputError(f"{both[0]} has both an equation and a flow. Write all its changes in one of the two ways.")
    moved = [end for event in source.events for end in event.ends if end not in signed]
    if moved and signed and not ends:
        raise unknown_name(moved[0], signed, "state", "an event (give a new state the equation 0)")
    if not ends and not signed and not moved:
        raise InputError("The plant has no state. Give it flows or equations beside its events.")
    return list(dict.fromkeys([*ends, *moved]))


def _stages(source: Source, compartments: Sequence[str]) -> dict[str, tuple[str, ...]]:
    for name, _ in source.stages:
        if name not in compartments:
            raise unknown_name(name, compartments, "compartment", "stages")
    stages = {name: stage_names(name, count) for name, count in source.stages if count > 1}
    taken = {*compartments, *dict(source.equations)}
    for name, members in stages.items():
        if clashes := taken.intersection(members):
            raise InputError(f"{min(clashes)} is a state, and also the name of a stage of {name}. Rename the state.")
    return stages


def _check_count(states: Sequence[str]) -> None:
    if len(states) > MAX_STATES:
        raise InputError(f"The plant has {len(states):,} states, past the limit of {MAX_STATES:,}. Merge some.")


def _order_states(mentioned: Sequence[str], wanted: Sequence[str]) -> tuple[str, ...]:
    found = tuple(dict.fromkeys(mentioned))
    _check_count(found)
    if not wanted:
        return found
    for name in found:
        if name not in wanted:
            raise unknown_name(name, wanted, "state", "the flows or equations (states= must list it)")
    for name in wanted:
        if name not in found:
            raise unknown_name(name, found, "state", "states= (no flow or equation changes it)")
    return tuple(wanted)


def _name_table(source: Source, states: Sequence[str], series: Sequence[Series]) -> dict[str, sp.Expr]:
    """Each name's expression: its symbol, or for a definition what it stands for."""
    kinds: dict[str, str] = {}
    declared = {
        "state": states,
        "input": source.inputs,
        "parameter": source.params,
        "definition": [name for name, _ in source.definitions],
        "series": [each.name for each in source.series],
        "parameter of the regimes": source.regimes.params if source.regimes else (),
        "number of the regime": [REGIME] if source.regimes else (),
    }
    for kind, group in declared.items():
        for name in group:
            if check_name(name, kind) in kinds:
                raise InputError(f"{name!r} is declared twice, as {kinds[name]} and as {kind}. Rename one of them.")
            kinds[name] = kind
    names = {name: symbol(name) for name in kinds} | {"t": TIME + sp.Rational(repr(source.calendar.elapsed))}
    names |= {each.name: Tabulated(TIME, each) for each in series}
    if regimes := source.regimes:
        names |= {name: by_regime(list(map(symbol, regimes.members(name)))) for name in regimes.params}
    definitions = {name: source.calendar.own.with_times(text) for name, text in source.definitions}
    names.update(resolve_definitions(definitions, names, noises=True))
    return names


def resolve_definitions(texts: Mapping[str, str], names: Mapping[str, sp.Expr], *, noises: bool) -> dict[str, sp.Expr]:
    """Parse definitions, which may use one another in any order."""
    known = dict(names)
    # Within sum(), N stands for N[0], N[1], ...
    meanings: dict[str, list[str]] = {name: [name] for name in texts}
    for name in texts:
        if (stem := name.partition("[")[0]) != name and stem not in known and stem not in texts:
            meanings.setdefault(stem, []).append(name)
    uses = {name: [each for word in names_in(text) for each in meanings.get(word, ())] for name, text in texts.items()}
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise InputError(
            f"The definitions are circular: {' <- '.join(error.args[1])}. Write one of them out."
        ) from None
    for name in order:
        known[name] = parse(texts[name], known, f"the definition of {name}", noises=noises, delays=noises)
    return {name: known[name] for name in texts}
