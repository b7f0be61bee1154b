"""A tape's graph as a list of steps: small trees of operations, which pass their results on in numbered slots."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

from epictrl.native.tape import Access, Branch, Leave, Noted, Operation, Repeat, Statement, Stretch, needed_for

_MOST_OPERANDS = 24

Shape: TypeAlias = "tuple[Operation | Access, tuple[Shape, ...]] | None"
"""An operation on smaller shapes, or None for the result of an earlier step."""


class Tree(NamedTuple):
    shape: Shape
    operands: list[Noted | int]
    """The results that it takes, and the indices of its loads and its store."""

    @property
    def results_taken(self) -> list[Noted]:
        return [each for each in self.operands if isinstance(each, Noted)]


class Steps:
    """
    Attributes:
        trees: For each stretch, the nodes that are steps, in order, each with the tree that computes it.
        slot_of: Where the result of each step is kept.
    """

    def __init__(self, statements: Sequence[Statement]) -> None:
        self.trees: dict[Stretch, dict[Noted, Tree]] = {}
        self.slot_of: dict[Noted, int] = {}
        self.slots = 0
        self._free: list[int] = []

        # Going backwards, each stretch learns what later code needs of it.
        lasting: dict[Noted, None] = {}
        for statement in reversed(in_order := list(_flattened(statements))):
            if isinstance(statement, Branch | Leave):
                lasting[statement.condition] = None
            elif isinstance(statement, Stretch):
                wanted = [node for node in lasting if node.stretch is statement]
                order = list(needed_for([*statement.effects, *wanted], statement))
                lasting |= dict.fromkeys(
                    node for node in order if node.stretch is not statement and not _is_shared(node)
                )
                self.trees[statement] = _cut_into_trees(statement, order, wanted)
        for statement in in_order:
            if isinstance(statement, Stretch):
                self._assign_slots(self.trees[statement], lasting)

    def _assign_slots(self, trees: dict[Noted, Tree], lasting: dict[Noted, None]) -> None:
        """A slot is given out again after the last use of what it holds, so that all of them stay in the cache."""
        last_user = {each: node for node, tree in trees.items() for each in (node, *tree.results_taken)}
        for node, tree in trees.items():
            if not self._free:
                self._free.append(self.slots)
                self.slots += 1
            self.slot_of[node] = self._free.pop()
            spent = (each for each in dict.fromkeys([node, *tree.results_taken]) if last_user.get(each) is node)
            self._free += [self.slot_of[each] for each in spent if each not in lasting]


def _is_shared(node: Noted) -> bool:
    """A number that all lanes share is read where it is used. A row that is used twice goes to a slot: rows lie far
    apart, and would evict each other from the cache."""
    return node.uniform and not node.arguments


def _flattened(statements: Sequence[Statement]) -> Iterator[Statement]:
    for statement in statements:
        yield statement
        if isinstance(statement, Branch | Repeat):
            yield from _flattened(statement.body)


def _cut_into_trees(stretch: Stretch, order: list[Noted], wanted: list[Noted]) -> dict[Noted, Tree]:
    """A node that is used once joins the tree of its user, while that has room."""
    own = [node for node in order if node.stretch is stretch and not _is_shared(node)]
    uses = Counter(itertools.chain(stretch.effects, wanted, *(node.arguments for node in own)))
    trees: dict[Noted, Tree] = {}
    for node in own:
        shapes: list[Shape] = []
        operands: list[Noted | int] = []
        for each in node.arguments:
            if _is_shared(each):
                shapes.append((each.operation, ()))
                operands.append(each.index)
            elif uses[each] == 1 and each in trees and len(operands) + len(trees[each].operands) <= _MOST_OPERANDS:
                part = trees.pop(each)
                shapes.append(part.shape)
                operands += part.operands
            else:
                shapes.append(None)
                operands.append(each)
        if isinstance(node.operation, Access):
            operands.append(node.index)
        trees[node] = Tree((node.operation, tuple(shapes)), operands)
    return trees
