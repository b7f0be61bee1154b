"""What follows, on a tape, from changing a few values. Only what depends on them is worked out again."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import cast

from epictrl.native.tape import Noted, Operation, add, add_long, multiply, needed_for
from epictrl.native.values import Value
from epictrl.native.vectors import Emitter

_RESIDUE = 2.0**-46

Users = Mapping[Noted, Sequence[Noted]]


def users_among(values: Iterable[Value]) -> Users:
    """For each node that these values need, the nodes that take it as an argument."""
    users = defaultdict(list)
    for node in needed_for(cast(Iterable[Noted], values)):
        for argument in node.arguments:
            users[argument].append(node)
    return users


class Variation:
    """The values of a graph when some of its nodes are replaced.

    A long sum is moved by the change of its terms, so n sums of n terms follow one term each in n operations.
    """

    def __init__(self, users: Users, replacements: Mapping[Value, Value]) -> None:
        self.replaced = cast(Mapping[Noted, Noted], replacements)
        self._known = dict(self.replaced)
        self.affected, waiting = set(self.replaced), list(self.replaced)
        while waiting:
            reached = [each for each in users.get(waiting.pop(), ()) if each not in self.affected]
            self.affected.update(reached)
            waiting += reached

    def value(self, old: Value) -> Noted:
        node = cast(Noted, old)
        if node in self.affected and node not in self._known:
            if node.operation is add_long:
                self._known[node] = node.tape.note(_shifted, node, self.change(node))
            else:
                self._known[node] = node.tape.note(cast(Operation, node.operation), *map(self.value, node.arguments))
        return self._known.get(node, node)

    def change(self, node: Noted) -> Value:
        moving = [] if node in self.replaced else [each for each in node.arguments if each in self.affected]
        if moving and node.operation in (add, add_long):
            return node.tape.sum([self.change(each) for each in moving])
        if len(moving) == 1 and node.operation is multiply:
            (steady,) = (each for each in node.arguments if each not in self.affected)
            return self.change(moving[0]) * steady
        return self.value(node) - node


class WeightedChanges:
    """The sum, over several variations, of a weight times the change of a value.

    That sum passes through additions, and through products of which one factor changes. So where n variations each
    change one entry of a vector, they are gathered before the vector meets a matrix, which is then applied only once.
    """

    def __init__(self, variations: Sequence[Variation], weights: Sequence[Value]) -> None:
        self._variations, self._weights = variations, weights
        self._replaced = {node for each in variations for node in each.replaced}
        affecting = defaultdict(set)
        for number, variation in enumerate(variations):
            for node in variation.affected:
                affecting[node].add(number)
        self._affecting = {node: frozenset(numbers) for node, numbers in affecting.items()}
        self._known: dict[tuple[Noted, frozenset[int]], Value] = {}

    def of(self, value: Value, numbers: frozenset[int]) -> Value | None:
        """Over the variations with these numbers. None if none of them changes the value."""
        node = cast(Noted, value)
        if not (numbers := self._among(numbers, node)):
            return None
        if (node, numbers) not in self._known:
            self._known[node, numbers] = node.tape.sum(self._terms(node, numbers))
        return self._known[node, numbers]

    def _among(self, numbers: frozenset[int], node: Noted) -> frozenset[int]:
        return numbers & self._affecting.get(node, frozenset())

    def _terms(self, node: Noted, numbers: frozenset[int]) -> list[Value]:
        operation = None if node in self._replaced else node.operation
        if operation in (add, add_long):
            return [change for each in node.arguments if (change := self.of(each, numbers))]
        terms = []
        if operation is multiply:
            a, b = node.arguments
            both = self._among(self._among(numbers, a), b)
            terms = [change * other for each, other in ((a, b), (b, a)) if (change := self.of(each, numbers - both))]
            numbers = both
        return terms + [self._variations[k].change(node) * self._weights[k] for k in sorted(numbers)]


def _shifted(emitter: Emitter, total: Value, change: Value) -> Value:
    """When a sum loses its only term, rounding must not leave it just below 0, where it has no root."""
    moved = total + change
    return emitter.select(emitter.absolute(moved) < emitter.absolute(total) * _RESIDUE, 0, moved)
