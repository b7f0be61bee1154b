"""Any law that can be typed: continuous, periodic or event-driven."""

from collections.abc import Mapping
from dataclasses import dataclass

import sympy as sp

from epictrl.controllers.base import Controller
from epictrl.errors import InputError, shorten, unknown_name
from epictrl.loop.law import Law, law_symbol
from epictrl.model import TIME, Plant, checks, symbol
from epictrl.model.evaluation import subexpressions, symbols_in
from epictrl.model.functions import truth
from epictrl.model.names import check_name
from epictrl.model.tabulated import Tabulated


@dataclass(frozen=True, eq=False, repr=False)
class Feedback(Controller):
    """Inputs as expressions of the state, the time and parameters.

    With neither `period` nor `when` the law is continuous. Otherwise its inputs are computed at t = 0 and at each
    update, and held in between. `held(x)` is the value of x at the last update. An input's own name, or `held` of it,
    is the value in force, which makes rules with memory, such as a lockdown with two thresholds:

        Feedback({"u": "0.5*(I > 0.05)"}, when="(u == 0 and I > 0.1) or (u > 0 and I < 0.02)")

    Args:
        inputs: Each input's expression.
        params: Values of the law's own parameters. The plant's can be used too, at their nominal values.
        period: The time between updates or, with `when`, between looks at that condition.
        when: The condition under which the law updates.
        dwell: The least time between updates by `when`.
    """

    inputs: Mapping[str, str | float]
    params: Mapping[str, float] | None = None
    period: float | None = None
    when: str | None = None
    dwell: float = 0.0

    def __post_init__(self) -> None:
        inputs = checks.mapping(self.inputs, "A feedback law", "{'u': 'k*I'}")
        if not inputs:
            raise InputError("The feedback law is empty. Give an input's expression, as in {'u': 'k*I'}.")
        for name, text in inputs.items():
            if callable(text):
                raise InputError(f"The law for {name} must be text such as 'k*I'. For a function, use PythonFeedback.")
            if not isinstance(text, str):
                checks.finite(text, f"The law for {name} (if not text)")
        params = checks.mapping(self.params, "params", "{'k': 2}")
        params = {
            check_name(name, "parameter"): checks.finite(k, f"The parameter {name}") for name, k in params.items()
        }
        if self.when is not None and not isinstance(self.when, str):
            raise InputError(f"when must be a condition such as 'abs(I - held(I)) > 0.1', not {shorten(self.when)}.")
        if self.dwell and self.when is None:
            raise InputError("dwell is the least time between events, so it needs when=. For a clock, give period=.")
        self._set(
            inputs=inputs,
            params=params or None,
            period=None if self.period is None else checks.positive(self.period, "period"),
            dwell=checks.non_negative(self.dwell, "dwell"),
        )

    def law(self, plant: Plant) -> Law:
        own = {name: law_symbol(f"param:{name}") for name in self.params or {}}
        for name in own:
            if name in (*plant.readable, *plant.stages, *plant.inputs):
                raise InputError(f"The law's parameter {name!r} is also a state or input of the plant. Rename it.")
        for name in self.inputs:
            if name not in plant.inputs:
                raise unknown_name(name, plant.inputs, "input", "the feedback law")
        params = {own[name]: value for name, value in (self.params or {}).items()}
        memory: dict[sp.Expr, sp.Symbol] = {}
        changing = {symbol(name): name for name in (*plant.readable, "t")}
        changing |= {Tabulated(TIME, each): name for name, each in plant.series.items()}

        def held(expression: sp.Expr) -> sp.Expr:
            for each in changing.keys() & set(subexpressions([expression])):
                memory[each] = law_symbol(f"held:{changing[each]}")
            return expression.xreplace(memory)

        commands = {
            name: plant.parse(text, f"the law for {name}", names=own, calls={"held": held})
            for name, text in self.inputs.items()
        }
        if self.period is None and self.when is None:
            if memory or {symbol(name) for name in plant.inputs}.intersection(symbols_in(commands.values())):
                raise InputError("A continuous law cannot use held() or an input's value. Give it period= or when=.")
            return Law(output=commands, params=params)

        guard = None if self.when is None else truth(plant.parse(self.when, "when", names=own, calls={"held": held}))
        output = {name: law_symbol(f"command:{name}") for name in commands}
        remembered = {copy: each for each, copy in sorted(memory.items(), key=str)}
        return Law(
            output=output,
            params=params,
            held=dict.fromkeys(output.values(), sp.S.Zero) | remembered,
            update={output[name]: command for name, command in commands.items()} | remembered,
            period=self.period,
            guard=guard,
            dwell=self.dwell,
        )
