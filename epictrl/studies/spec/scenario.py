"""`Scenario`: a plant, the strategies to try on it and the simulation's settings. A sweep edits it by dotted keys."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from epictrl import simulation as simulator
from epictrl.controllers.base import Controller, plain
from epictrl.controllers.linear_system import LinearSystem
from epictrl.errors import InputError, shorten, unknown_name
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.law import Law
from epictrl.loop.observation import Observation
from epictrl.model import Plant, checks
from epictrl.model.plant import check_plant
from epictrl.simulation.outset import Outset
from epictrl.simulation.randomness import FitDraws, OutsetDraws, from_today, holding, settled, uncertain_names
from epictrl.studies.spec.arguments import check_keys, located, parameters
from epictrl.studies.spec.dates import dates_as_text
from epictrl.studies.spec.design import Design, Strategy

MAX_STRATEGIES = 200
_JOINT = FitDraws | OutsetDraws
_PARTS_OF_A_PLANT = (
    *("params", "inputs", "definitions", "equations", "flows", "demographic_noise"),
    *("events", "regimes", "stages", "series"),
)


def simulation_keys() -> list[str]:
    """The arguments of `simulate` that a study may set."""
    return [name for name in parameters(simulator.simulate) if name not in ("plant", "controller", "progress")]


@dataclass(frozen=True)
class Scenario:
    """One point of a study."""

    plant: Plant
    strategies: Mapping[str, Strategy]
    simulation: Mapping[str, Any]

    @classmethod
    def checked(cls, plant: Plant, strategies: object, simulation: Mapping[str, Any]) -> "Scenario":
        check_plant(plant)
        with located("[simulation]"):
            plant, uncertain = from_today(plant, simulation.get("x0"), simulation.get("uncertain"))
        simulation = {**simulation, "uncertain": uncertain}
        named = checks.mapping(strategies, "The controllers", '{"none": None, "daily": controller}')
        checks.whole(len(named), "The number of controllers", 0, MAX_STRATEGIES)
        for name, strategy in named.items():
            if not name.strip():
                raise InputError("A controller's name is blank. Give it one.")
            with located(section(name)):
                named[name] = _fitting(strategy, plant, simulation)
        settings = {key: value for key, value in simulation.items() if value is not None}
        with located("[simulation]"):
            check_keys(settings, simulation_keys())
            checks.mapping(settings.get("integrals"), "integrals", '{cost = "I^2"}')
            return cls._started(plant, named, settings)

    @classmethod
    def _started(cls, plant: Plant, strategies: Mapping[str, Strategy], simulation: dict[str, Any]) -> "Scenario":
        """The plant carries the start too, since designs and proofs read the population's size from it."""
        if "x0" in simulation:
            plant = plant.with_start(simulation["x0"])
        start = {} if plant.x0 is None else {"x0": _typed_start(plant)}
        dated = {key: dates_as_text(simulation[key]) for key in ("t_final", "times") if key in simulation}
        settings = simulation | start | dated | {"uncertain": settled(simulation.get("uncertain"), plant)}
        if settings["uncertain"] is None:
            del settings["uncertain"]
        return cls(plant, strategies, dict(sorted(settings.items())))

    def with_simulation(self, changes: Mapping[str, Any]) -> "Scenario":
        """The scenario with other settings of the simulation."""
        settings = {key: value for key, value in self.simulation.items() if key != "x0"}  # the plant has it
        if changes.get("x0") is not None and isinstance(settings.get("uncertain"), _JOINT):
            settings["uncertain"] = holding(settings["uncertain"], self.plant.states)
        return Scenario.checked(self.plant, self.strategies, {**settings, **changes})

    @property
    def is_random(self) -> bool:
        """Whether two paths can differ."""
        observation = self.simulation.get("observation")
        return self.plant.is_noisy or bool(self.simulation.get("uncertain") or (observation and observation.is_random))

    @property
    def has_noise(self) -> bool:
        """Whether the plant has white or demographic noise, which strategies share only if they take the same step.

        Regimes and random events have clocks of their own, which no step changes.
        """
        return self.plant.diffuses_unless(uncertain_names(self.simulation.get("uncertain"), self.plant))

    def owner(self, key: str) -> str | None:
        """The controller that a swept key belongs to; None for the plant's and the simulation's keys."""
        owners = [name for name in self.strategies if key.startswith(f"{name}.")]
        shared = key.startswith(("plant.", "simulation."))
        if owners and shared:
            raise InputError(f"It may mean the controller {owners[0]!r}. Give that controller another name.")
        if not owners and not shared:
            if "." not in key:
                raise InputError(f'Say whose value it is, as in "plant.{key[:40]}" or "<controller>.{key[:40]}".')
            raise unknown_name(key.partition(".")[0], [*self.strategies, "plant", "simulation"], "owner of a value")
        return max(owners, key=len, default=None)

    def value(self, key: str) -> Any:
        """What a key stands at; None where it is left to its default."""
        value, path = self._address(key)
        for step in path:
            value = _child(value, step)
        return value

    def place(self, key: str) -> tuple[str, ...]:
        """The way to a key's value, which is the same however the key is spelt."""
        owner = self.owner(key)
        return (key.partition(".")[0] if owner is None else f"controllers.{owner}", *self._address(key)[1])

    def names_set(self, key: str, value: Any) -> tuple[str, ...]:
        """The plant's parameters and starting states that a key sets."""
        match self.place(key):
            case ("plant", "params", name):
                return (name,)
            case ("simulation", "x0", name):
                return (name, *self.plant.stages.get(name, ()))
            case ("plant", "params"):
                return tuple(checks.mapping(value, "The parameters", "{beta = 0.3}"))
            case ("simulation", "x0"):
                return (*self.plant.states, *self.plant.stages)
        return ()

    def at(self, values: Mapping[str, Any]) -> "Scenario":
        """The scenario with each key set to its value. What a key sets is not drawn."""
        plant, strategies, simulation = self.plant, dict(self.strategies), dict(self.simulation)
        stated: set[str] = set()
        for key, value in values.items():
            point = Scenario(plant, strategies, simulation)
            (table, path), owner = point._address(key), point.owner(key)
            changed = with_entry(table, path, value)
            stated.update(point.names_set(key, value))
            if owner is not None:
                strategies[owner] = strategies[owner].replace(**{path[0]: changed[path[0]]})  # type: ignore[union-attr]
            elif key.startswith("simulation."):
                simulation = changed
                if path[0] == "observation":
                    simulation["observation"] = make_observation(changed["observation"])
            elif path[0] == "params":
                plant = plant.with_params({name: changed["params"][name] for name in point.names_set(key, value)})
            else:
                plant = plant.with_bounds(changed["inputs"]) if path[0] == "inputs" else Plant(**changed)
        if isinstance(simulation.get("uncertain"), Outset):
            raise InputError("A nowcast moves the plant's t = 0, so it cannot be swept. Make a study for each.")
        uncertain = settled(simulation.get("uncertain"), self.plant)
        if isinstance(uncertain, _JOINT) and not stated.isdisjoint(plant.states):
            stated.update(plant.states)  # the entries of a fitted start must add up
        simulation["uncertain"] = holding(uncertain, stated)
        return Scenario._started(plant, strategies, simulation)

    def _address(self, key: str) -> tuple[dict[str, Any], list[str]]:
        """The table of arguments that a key points into, and the way through it."""
        owner = self.owner(key)
        path = key[len(owner) + 1 :].split(".") if owner is not None else key.split(".")[1:]
        if owner is None and key.startswith("simulation."):
            check_keys(path[:1], simulation_keys(), "key of the simulation")
            if path[0] == "uncertain" and path[1:] and isinstance(self.simulation.get("uncertain"), _JOINT):
                raise InputError(f'A fit\'s draws have no entries to set. Sweep the value, as "plant.{path[1]}" does.')
            if path[0] == "x0" and path[1:] and self.plant.x0 and _is_stage(path[1], self.plant):
                return {**self.simulation, "x0": self.plant.in_stages(self.simulation["x0"])}, path
            return dict(self.simulation), path
        if owner is None:
            if path[:2] == ["regimes", "params"]:
                raise InputError('A value in a regime is a parameter of its own. Sweep it as "plant.beta[1]" does.')
            table = self.plant.to_dict() | {"params": self.plant.params, "x0": self.simulation.get("x0")}
            known = list(_PARTS_OF_A_PLANT)
        elif (strategy := self.strategies[owner]) is None:
            raise InputError(f"{owner!r} is no control, so it has no value to sweep.")
        else:
            table = strategy.to_dict()
            maker: Any = strategy.kind.design if isinstance(strategy, Design) else type(strategy)
            known = list(parameters(maker))
        params = table.get("params") or {}
        if path[0] in params and (owner is None or path[0] not in known):
            return table, ["params", *path]
        check_keys(path[:1], [*params, *known], f"value of {owner or 'the plant'}")
        if path[0] == "params":
            check_keys(path[1:2], params, "parameter")
        return table, path


def section(name: str) -> str:
    """How messages point at a controller."""
    return f"[controllers.{name if name.isidentifier() else shorten(name)}]"


def make_observation(table: object) -> Observation:
    if isinstance(table, Observation):
        return table
    arguments = checks.mapping(table, "observation", "{delay = 3, fraction = 0.4}")
    check_keys(arguments, parameters(Observation), "key of an observation")
    return Observation(**arguments)


def law_in(plant: Plant, controller: Controller, simulation: Mapping[str, Any]) -> Law:
    """The controller's law, which may depend on what the simulation lets it see and on where that starts."""
    seen = simulation.get("observation")
    # A mistake in the simulation's own arguments is reported where those are checked.
    if not (isinstance(seen, Observation) and seen.streams) and not hasattr(controller, "law_under"):
        return controller.law(plant)
    start = None if simulation.get("x0") is None else plant.start(simulation["x0"])
    return ClosedLoop.of(plant, controller, seen, start).law


def _fitting(strategy: Any, plant: Plant, simulation: Mapping[str, Any]) -> Strategy:
    if hasattr(strategy, "input_labels"):  # one of python-control's systems
        strategy = LinearSystem(strategy)
    if isinstance(strategy, Controller):
        law_in(plant, strategy, simulation)
    elif strategy is not None and not isinstance(strategy, Design):
        raise InputError(f"Expected a controller, a Design or None, not {shorten(strategy)}.")
    return strategy


def _is_stage(name: str, plant: Plant) -> bool:
    return any(name in stages for stages in plant.stages.values())


def _typed_start(plant: Plant) -> dict[str, float]:
    """A chain of stages that starts in its first goes by its total, which suits any number of stages."""
    start = dict(plant.x0 or {})
    for name, (first, *later) in plant.stages.items():
        if not any(start[each] for each in later):
            start = {name if each == first else each: value for each, value in start.items() if each not in later}
    return start


def _opened(value: Any) -> Any:
    """A container as a new dict or list."""
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
    return dict(value) if isinstance(value, Mapping) else {} if value is None else plain(value)


def _index(container: Any, step: str) -> Any:
    if isinstance(container, dict):
        return step
    if isinstance(container, list) and step in map(str, range(len(container))):
        return int(step)
    raise InputError(f"{shorten(container)} has no entry {shorten(step)}. The entries of a list count from 0.")


def _child(value: Any, step: str) -> Any:
    container = _opened(value)
    index = _index(container, step)
    return container.get(index) if isinstance(container, dict) else container[index]


def with_entry(value: Any, path: Sequence[str], new: Any) -> Any:
    """A copy of `value` with the entry at `path` replaced."""
    if not path:
        return new
    if len(path) > 8:
        raise InputError("The key has more parts than any value has levels. Shorten it.")
    container = _opened(value)
    container[_index(container, path[0])] = with_entry(_child(value, path[0]), path[1:], new)
    return container
