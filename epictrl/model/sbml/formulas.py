"""Formulas as text of the plants' language, joined with no more brackets than they need."""

import enum
import re
from collections.abc import Collection, Iterable, Mapping

import sympy as sp

from epictrl.errors import InputError, shorten
from epictrl.model.names import KEYWORDS, NAME, symbol
from epictrl.model.parser import MAX_LENGTH, parse
from epictrl.model.rewriting import rename

PI = "π"
"""No SBML id can hide it, as one named pi would."""

_NUMBER = r"[0-9]+\.?[0-9]*(?:e[-+]?[0-9]+)?"
_WORD = re.compile(rf"{_NUMBER}|({NAME})(\()?")
_MARK = re.compile(r"[()*/^<>=+]|(?<![0-9]e)-|\b(?:and|or|not)\b")


class Binding(enum.IntEnum):
    """How tightly a formula's outermost operation holds together."""

    LOGIC = enum.auto()
    COMPARISON = enum.auto()
    SUM = enum.auto()
    PRODUCT = enum.auto()
    POWER = enum.auto()
    ATOM = enum.auto()


_BINDINGS = {
    **dict.fromkeys(["and", "or", "not"], Binding.LOGIC),
    **dict.fromkeys("<>=", Binding.COMPARISON),
    **dict.fromkeys("+-", Binding.SUM),
    **dict.fromkeys("*/", Binding.PRODUCT),
    "^": Binding.POWER,
}


def enclosed(formula: str, least: Binding = Binding.ATOM) -> str:
    """The formula, in brackets if it binds less tightly than `least`."""
    depth = 0
    for mark in _MARK.findall(formula):
        if mark in "()":
            depth += 1 if mark == "(" else -1
        elif depth == 0 and _BINDINGS[mark] < least:
            return f"({formula})"
    return formula


def number(value: float) -> str:
    return repr(float(value) + 0.0).removesuffix(".0").replace("e+", "e")


def is_number(formula: str) -> bool:
    return re.fullmatch(f"-?{_NUMBER}", formula) is not None


def total(terms: Iterable[str]) -> str:
    return " + ".join(enclosed(term, Binding.SUM) for term in terms if term != "0") or "0"


def product(*factors: str) -> str:
    kept = [factor for factor in factors if factor != "1"] or ["1"]
    return kept[0] if len(kept) == 1 else "*".join(enclosed(factor, Binding.PRODUCT) for factor in kept)


def quotient(top: str, bottom: str) -> str:
    return top if bottom == "1" else f"{enclosed(top, Binding.PRODUCT)}/{enclosed(bottom, Binding.POWER)}"


def compared(mark: str, *sides: str) -> str:
    return f" {mark} ".join(enclosed(side, Binding.SUM) for side in sides)


def joined(word: str, conditions: Collection[str]) -> str:
    """The conditions with "and" or "or" between them."""
    if len(conditions) < 2:
        return next(iter(conditions), "1" if word == "and" else "0")
    return f" {word} ".join(enclosed(condition, Binding.COMPARISON) for condition in conditions)


def names(formula: str) -> list[str]:
    """The quantities that it reads, with `t`."""
    words = (name for name, called in _WORD.findall(formula) if name and not called)
    return [name for name in dict.fromkeys(words) if name not in KEYWORDS and name != PI]


def substituted(formula: str, meanings: Mapping[str, str]) -> str:
    if formula in meanings:
        return meanings[formula]
    bracketed = {name: enclosed(meanings[name]) for name in names(formula) if name in meanings}
    if sum(len(bracketed.get(name, "")) for name, _ in _WORD.findall(formula)) > MAX_LENGTH:
        raise InputError(
            f"Written out, {shorten(formula)} is past the limit of {MAX_LENGTH:,} characters. Simplify the model."
        )
    return rename(formula, lambda name: bracketed.get(name, name))


def expression(formula: str, where: str) -> sp.Expr:
    """The formula parsed, with a symbol for each name."""
    return parse(formula, {name: symbol(name) for name in names(formula)}, where, delays=True)
