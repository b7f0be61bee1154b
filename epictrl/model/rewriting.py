"""Making one plant's text from another's."""

import re
from collections.abc import Callable

import sympy as sp
from sympy.printing.str import StrPrinter

from epictrl.model.flows import split_flow
from epictrl.model.names import NAME, is_noise
from epictrl.model.plant import Plant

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


def without_noise(plant: Plant) -> Plant:
    """The plant's drift alone, as a plant."""
    if not plant.noises:
        return plant

    def quiet(text: str) -> str:
        return rename(text, lambda name: "0" if is_noise(name) else name)

    arguments = plant.to_dict()
    arguments.pop("demographic_noise", None)
    for key in ("equations", "definitions", "new_infections"):
        if isinstance(arguments.get(key), dict):
            arguments[key] = {name: quiet(text) for name, text in arguments[key].items()}
    if plant.compartmental:
        rates = (quiet(split_flow(text)[2]) for text in arguments["flows"])
        arguments["flows"] = [f"{flow.arrow}: {rate}" for flow, rate in zip(plant.flows, rates, strict=True)]
    return Plant(**arguments)
