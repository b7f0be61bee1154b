"""`Design`: a controller that is yet to be designed, so that a sweep can design it anew for each plant."""

import contextlib
from collections.abc import Mapping
from typing import Any

from epictrl.controllers.base import Controller, controller_type, type_name
from epictrl.controllers.steps import first_step
from epictrl.errors import DesignError, InputError, SimulationError, shorten
from epictrl.model import Plant
from epictrl.model.calendar import is_date
from epictrl.studies.spec.arguments import check_call, located, parameters
from epictrl.studies.spec.dates import dates_as_text, end_of

NO_CONTROL = "none"


class Design:
    """The call `kind.design(plant, **arguments)`, put off until the plant is known.

    Where `design` takes `x0` or `t_final` and none is given here, it gets those of the simulation.

        Design(PontryaginSweep, cost="I + u^2")
    """

    def __init__(self, kind: Any, /, **arguments: Any) -> None:
        if not (isinstance(kind, type) and hasattr(kind, "design")):
            raise InputError(f"Design needs a controller class that has a design method, not {shorten(kind)}.")
        self.kind: Any = kind
        self.arguments = arguments | {name: dates_as_text(arguments[name]) for name in arguments.keys() & {"t_final"}}
        check_call(self.kind.design, arguments, f"{kind.__name__}.design", supplied=["plant"], optional=self._inherited)

    @property
    def _inherited(self) -> list[str]:
        wanted = getattr(self.kind, "inherits", ("x0", "t_final"))
        return [name for name in wanted if name in parameters(self.kind.design)]

    def completed(self, simulation: Mapping[str, Any]) -> "Design":
        """The same design, with the arguments that it takes from the simulation written in."""
        inherited = {name: simulation[name] for name in self._inherited if simulation.get(name) is not None}
        return Design(self.kind, **(inherited | self.arguments))

    def build(self, plant: Plant, simulation: Mapping[str, Any] | None = None) -> Controller:
        """Design the controller."""
        return self.kind.design(plant, **self._arguments_for(plant, simulation))

    def _arguments_for(self, plant: Plant, simulation: Mapping[str, Any] | None) -> dict[str, Any]:
        """With the date of the end as a time, so that no design need know the calendar."""
        arguments = _with_inner_strategy(self.kind, self.completed(simulation or {}).arguments)
        return arguments | {"t_final": end_of(arguments, plant)} if is_date(arguments.get("t_final")) else arguments

    def check(self, plant: Plant, simulation: Mapping[str, Any] | None = None) -> None:
        """Raise `InputError` for a wrong argument, without designing. A design of your own is not checked."""
        with contextlib.suppress(DesignError, SimulationError):  # the design itself will say so, in its own row
            first_step(self.kind.design, plant, **self._arguments_for(plant, simulation))

    def replace(self, **changes: Any) -> "Design":
        """A copy with other values of some arguments."""
        return Design(self.kind, **(self.arguments | changes))

    def to_dict(self) -> dict[str, Any]:
        return {"type": f"{type_name(self.kind)}.design", **self.arguments}

    def __repr__(self) -> str:
        return f"Design({', '.join([self.kind.__name__, *(f'{k}={v!r}' for k, v in self.arguments.items())])})"


Strategy = Controller | Design | None


def is_policy(strategy: Strategy) -> bool:
    """Whether it is the best feedback. That goes by name, so that a study without one need not load the solvers."""
    return type_name(strategy.kind if isinstance(strategy, Design) else type(strategy)) == "OptimalFeedback"


def make_strategy(typed: object, arguments: Mapping[str, Any]) -> Strategy:
    """What a study's controller table stands for: the class if the keys fit it, and otherwise its design."""
    if isinstance(typed, str) and typed.lower() == NO_CONTROL:
        if arguments:
            raise InputError(f'type = "none" takes no other key. Remove {", ".join(map(shorten, arguments))}.')
        return None
    name = str(typed).removesuffix(".design")
    kind: Any = controller_type(name, also_known=[NO_CONTROL])
    if name != typed or isinstance(_with_inner_strategy(kind, arguments).get("controller"), Design):
        return Design(kind, **arguments)
    try:
        check_call(kind, arguments, name)
    except InputError as mismatch:
        if not hasattr(kind, "design"):
            raise
        try:
            return Design(kind, **arguments)
        except InputError:
            if _misfit(kind, arguments) <= _misfit(kind.design, arguments):
                raise mismatch from None
            raise
    return kind(**arguments)


def _with_inner_strategy(kind: type, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """`Estimated` wraps a controller, whose table may stand for a design too. A `Design` keeps it as a table, so that
    a sweep can set its entries."""
    if type_name(kind) != "Estimated" or not isinstance(table := arguments.get("controller"), Mapping):
        return dict(arguments)
    keys = dict(table)
    with located("controller"):
        return {**arguments, "controller": make_strategy(keys.pop("type", None), keys)}


def _misfit(function: Any, arguments: Mapping[str, Any]) -> tuple[int, int]:
    """How far the keys are from a signature: those that it does not know, then those that it lacks."""
    known = parameters(function)
    needed = {name for name, each in known.items() if each.default is each.empty} - {"plant", "x0", "t_final"}
    return len(arguments.keys() - known.keys()), len(needed - arguments.keys())
