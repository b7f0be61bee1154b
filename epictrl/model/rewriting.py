"""Making one plant's text from another's."""

import re
from collections.abc import Callable
from typing import Any

import sympy as sp
from sympy.printing.str import StrPrinter

from epictrl.model.flows import split_flow
from epictrl.model.names import NAME, is_noise
from epictrl.model.plant import Plant
from epictrl.model.regimes import REGIME

# Numbers are matched too, or the e3 of 1e3 would pass for a name; so would a function's name before its bracket.
_WORD = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|({NAME})(\s*\()?")


class _Printer(StrPrinter):
    """Prints what the parser reads back. SymPy's own E would be the compartment of that name."""

    def _print_Exp1(self, _: sp.Expr) -> str:
        return "exp(1)"

    def _print_Pi(self, _: sp.Expr) -> str:
        return "(4*atan(1))"

    def _print_Abs(self, node: sp.Expr) -> str:
        return f"abs({self._print(node.args[0])})"


def as_text(expression: sp.Expr) -> str:
    return str(_Printer().doprint(expression))


def rename(text: str, new_name: Callable[[str], str]) -> str:
    """The expression's text with each name replaced."""
    return _WORD.sub(lambda word: new_name(word[1]) if word[1] and not word[2] else word[0], text)


def names_used(text: str) -> list[str]:
    """The names in the expression's text, less those of functions."""
    return [name for name, bracket in _WORD.findall(text) if name and not bracket]


def rebuilt(plant: Plant, **changes: Any) -> Plant:
    """The plant with some of its arguments replaced."""
    return Plant(**plant.to_dict() | changes)


def without_noise(plant: Plant) -> Plant:
    """The plant without its white and demographic noise. Regimes and events stay."""
    if not plant.noises:
        return plant

    def quiet(text: str) -> str:
        return rename(text, lambda name: "0" if is_noise(name) else name)

    arguments = plant.to_dict()
    arguments.pop("demographic_noise", None)
    for key in ("equations", "definitions", "new_infections"):
        if isinstance(arguments.get(key), dict):
            arguments[key] = {name: quiet(text) for name, text in arguments[key].items()}
    flows = map(split_flow, arguments.get("flows", ()))
    arguments["flows"] = [
        f"{source or ''} -> {target or ''}".strip() + f": {quiet(rate)}" for source, target, rate in flows
    ]
    return Plant(**arguments)


def without_events(plant: Plant) -> Plant:
    """What the plant does between its events, with the same states."""
    if not plant.events:
        return plant
    arguments = plant.to_dict()
    del arguments["events"]
    joined = {end for flow in plant.flows for end in (flow.source, flow.target)}
    idle = [f"{name} ->: 0" for name in plant.states if name not in joined]
    arguments |= {"flows": [*arguments.get("flows", ()), *idle], "states": plant.typed_states}
    return Plant(**arguments)


def in_regime(plant: Plant, regime: int) -> Plant:
    """The plant held in one regime. It keeps beta[0], beta[1], ..., and defines beta as one of them."""
    if plant.regimes is None:
        return plant
    arguments = plant.to_dict()
    del arguments["regimes"]
    chosen = {name: plant.regimes.members(name)[regime] for name in plant.regimes.params} | {REGIME: str(regime)}
    arguments |= {"params": plant.params, "definitions": plant.definitions | chosen}
    return Plant(**arguments)
