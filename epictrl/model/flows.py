"""Flows between compartments, and the split of a rate into drift and noise."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import sympy as sp

from epictrl.errors import InputError, shorten
from epictrl.model.evaluation import symbols_in
from epictrl.model.functions import Where
from epictrl.model.names import check_name, is_noise


@dataclass(frozen=True)
class Flow:
    """Moves `rate dt + sum(noise[w] dw)` from `source` to `target`. None is the outside world."""

    source: str | None
    target: str | None
    rate: sp.Expr
    noise: Mapping[str, sp.Expr]
    new_infection: bool = False

    @property
    def arrow(self) -> str:
        return f"{self.source or ''} -> {self.target or ''}".strip()

    def effect(self, state: str) -> int:
        """+1 on the target, -1 on the source, and 0 on every other state."""
        return (self.target == state) - (self.source == state)

    def substituted(self, meanings: Mapping[sp.Expr, sp.Expr]) -> "Flow":
        noise = {name: part.xreplace(meanings) for name, part in self.noise.items()}
        return replace(self, rate=self.rate.xreplace(meanings), noise=noise)


def split_arrow(text: str) -> tuple[str | None, str | None]:
    """The source and the target of "S -> I"."""
    ends = [end.strip() for end in re.split("->|→", text)]
    if len(ends) != 2 or not any(ends) or any(re.match(r"[^\[]*[-+<=]|0$", end) for end in ends):
        raise InputError(
            f"Cannot read the flow {shorten(text)}. Write 'S -> I: rate', '-> S: rate' or 'I ->: rate', "
            "with one arrow and at most one compartment at each end."
        )
    source, target = (check_name(end, "compartment") if end else None for end in ends)
    if source == target:
        raise InputError(f"The flow {shorten(text)} leads from {source} to itself. Remove it, or correct one end.")
    return source, target


def split_flow(text: str) -> tuple[str | None, str | None, str]:
    """The source, the target and the rate's text of "S -> I: beta*S*I"."""
    arrow, colon, rate = text.partition(":")
    if not colon and "=" in text:
        raise InputError(f"{shorten(text)} is no flow. Give equations as equations={{'S': '-beta*S*I', ...}}.")
    if re.search("->|→", rate):
        raise InputError(f"{shorten(text)} holds more than one flow. Give them as a list; is a comma missing?")
    if not colon or not rate.strip():
        raise InputError(f"The flow {shorten(text)} has no rate. Write it after a colon, as in 'S -> I: beta*S*I'.")
    return *split_arrow(arrow), rate.strip()


def split_noise(rate: sp.Expr, where: str) -> tuple[sp.Expr, dict[str, sp.Expr]]:
    """Write `rate` as drift + sum(g[w] * w), keeping the factors as they were typed."""

    def noisy(node: sp.Expr) -> bool:
        return any(is_noise(each.name) for each in symbols_in([node]))

    def split(node: sp.Expr) -> dict[str, sp.Expr]:
        """The coefficient of each noise, and under "" what is left."""
        if not noisy(node):
            return {"": node}
        if node.is_Symbol:
            return {node.name: sp.S.One}
        if node.is_Add:
            terms = [split(arg) for arg in node.args]
            return {key: sp.Add(*(term.get(key, 0) for term in terms)) for key in sorted(set().union(*terms))}
        carriers = [arg for arg in node.args if noisy(arg)]
        if node.is_Mul and len(carriers) == 1:
            rest = sp.Mul(*(arg for arg in node.args if arg is not carriers[0]))
            return {key: rest * part for key, part in split(carriers[0]).items()}
        if isinstance(node, Where) and node.args[0] not in carriers:
            then, otherwise = split(node.args[1]), split(node.args[2])
            keys = sorted({*then, *otherwise})
            return {key: Where(node.args[0], then.get(key, 0), otherwise.get(key, 0)) for key in keys}
        raise InputError(
            f"The rate of {where} is not linear in its noises: see the term {str(node)[:80]}. "
            "Write it as drift + intensity*dW, with no noise inside a power, a function or a product of noises."
        )

    parts = split(rate)
    return parts.pop("", sp.S.Zero), parts
