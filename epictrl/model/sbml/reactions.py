"""Reactions as flows, by their net stoichiometry: S + I -> 2 I is the flow S -> I."""

from collections import defaultdict
from collections.abc import Collection
from fractions import Fraction
from typing import NamedTuple

from epictrl.model.sbml.contents import Reaction
from epictrl.model.sbml.formulas import number, product


class Transfer(NamedTuple):
    """Each time that its reaction happens, `amount` moves. None is the outside world."""

    source: str | None
    target: str | None
    amount: str


def transfers(reaction: Reaction, infected: Collection[str]) -> list[Transfer]:
    """What is used up is paired with what is made. Any rest leaves for the outside, or comes from there."""
    net: dict[str, dict[str, Fraction]] = defaultdict(lambda: defaultdict(Fraction))
    for change in reaction.changes:
        net[change.factor][change.species] += Fraction(repr(change.count))
    return [
        Transfer(source, target, product(number(float(count)), factor))
        for factor, counts in net.items()
        for source, target, count in _paired(counts, infected)
    ]


def _paired(net: dict[str, Fraction], infected: Collection[str]) -> list[tuple[str | None, str | None, Fraction]]:
    """In the file's order, but the uninfected are paired with the infected first, so that a case shows as one."""
    used = {name: -net[name] for name in sorted(net, key=lambda name: name in infected) if net[name] < 0}
    made = {name: net[name] for name in sorted(net, key=lambda name: name not in infected) if net[name] > 0}
    pairs = []
    while used or made:
        source, target = next(iter(used), None), next(iter(made), None)
        ends = [(side, name) for side, name in ((used, source), (made, target)) if name]
        count = min(side[name] for side, name in ends)
        pairs.append((source, target, count))
        for side, name in ends:
            side[name] -= count
            if not side[name]:
                del side[name]
    return pairs
