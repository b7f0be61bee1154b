"""Code that is noted down instead of emitted.

A `Tape` stands in for an `Emitter`, so the same Python writes either. What it notes is a graph in which equal work
appears once. `replay` turns a large graph into a small piece of machine code.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias, cast

from epictrl.model.tabulated import Table
from epictrl.native.values import DOUBLE, Operand, Value
from epictrl.native.vectors import Emitter

Operation = Callable[..., Value]
"""Emits one operation, given an emitter and the values of its arguments."""

_TERMS_AT_ONCE = 8


class Place(Value):
    """An address in memory that the tape's code brings with it."""

    def __init__(self, index: int = 0) -> None:
        self.index = index


LITERALS, VARIABLES = Place(), Place()


class Access(NamedTuple):
    """The operation of a load or, with an argument, of a store."""

    pointer: Value
    uniform: bool = False


@dataclass(eq=False)
class Stretch:
    """Code without branches: the `effects` in order, and whatever they or later stretches need of what it noted."""

    effects: list["Noted"] = field(default_factory=list)


class Branch(NamedTuple):
    condition: "Noted"
    body: list["Statement"]


class Repeat(NamedTuple):
    times: int
    body: list["Statement"]


class Leave(NamedTuple):
    condition: "Noted"


Statement: TypeAlias = Stretch | Branch | Repeat | Leave


def _arithmetic(function: Callable[..., Value]) -> Operation:
    return lambda _, *values: function(*values)


def _comparison(function: Callable[[Value, Value], Value]) -> Operation:
    """On a tape a mask is 1 or 0, so that it can be stored like any other value."""
    return lambda emitter, a, b: emitter.select(function(a, b), 1, 0)


def _in_some_lane(emitter: Emitter, mask: Value) -> Value:
    return emitter.select((mask > 0).any(), 1, 0)


def _outside(emitter: Emitter, value: Value, limit: Value) -> Value:
    return emitter.select((value >= 0) & (value < limit), 0, 1)


_subtract, multiply, _divide = map(_arithmetic, (operator.sub, operator.mul, operator.truediv))
add = _arithmetic(lambda *terms: functools.reduce(operator.add, terms))
add_long = _arithmetic(lambda *terms: functools.reduce(operator.add, terms))
"""The same, as the last step of a long sum."""


def _operator(operation: Operation, *, swapped: bool = False) -> Any:
    if swapped:
        return lambda self, other: self.tape.note(operation, other, self)
    return lambda self, other: self.tape.note(operation, self, other)


def _method(operation: Operation) -> Any:
    return lambda tape, *operands: tape.note(operation, *operands)


class Noted(Value):
    """`operation` applied to `arguments`. An `Access` is to the double at `index`."""

    def __init__(self, tape: "Tape", operation: Operation | Access, arguments: tuple["Noted", ...], index: int) -> None:
        self.tape, self.operation, self.arguments, self.index = tape, operation, arguments, index
        self.uniform = operation.uniform if isinstance(operation, Access) else all(each.uniform for each in arguments)
        self.stretch, self.serial = tape.stretch, tape.size
        tape.size += 1

    __add__ = __radd__ = _operator(add)
    __mul__ = __rmul__ = __and__ = _operator(multiply)
    __sub__, __rsub__ = _operator(_subtract), _operator(_subtract, swapped=True)
    __truediv__, __rtruediv__ = _operator(_divide), _operator(_divide, swapped=True)
    __or__ = _operator(Emitter.maximum)
    __lt__, __le__, __gt__, __ge__, equals = (
        _operator(_comparison(each)) for each in (operator.lt, operator.le, operator.gt, operator.ge, Value.equals)
    )

    def __invert__(self) -> Value:
        return 1 - self

    def any(self) -> Value:
        return self.tape.note(_in_some_lane, self)


class Tape(Emitter):
    """Notes code on doubles and masks. Indices and counts are plain numbers, and uniform memory is never written."""

    def __init__(self, width: int) -> None:
        super().__init__(None, width)
        self.literals: list[float] = []
        self.size = self.variables = 0
        self.spared = 0
        """About how many operations more plain code would need, where the tape was given a short cut."""
        self.statements: list[Statement] = []
        self._noted: dict[Hashable, Noted] = {}
        self._begin_stretch()

    exp, log, sin, cos, tan = map(_method, (Emitter.exp, Emitter.log, Emitter.sin, Emitter.cos, Emitter.tan))
    atan, sinh, cosh, tanh = map(_method, (Emitter.atan, Emitter.sinh, Emitter.cosh, Emitter.tanh))
    power, sqrt, floor, absolute = map(_method, (Emitter.power, Emitter.sqrt, Emitter.floor, Emitter.absolute))
    select, entry, place = _method(Emitter.where), _method(Emitter.entry), _method(Emitter.place)

    def note(self, operation: Operation, *operands: Operand) -> Noted:
        arguments = tuple([each if isinstance(each, Noted) else self.constant(cast(float, each)) for each in operands])
        if (node := self._noted.get(key := (operation, arguments))) is None:
            node = self._noted[key] = Noted(self, operation, arguments, 0)
        return node

    def constant(self, number: float, element: Any = DOUBLE) -> Noted:
        if (key := float(number).hex()) not in self._noted:
            self._noted[key] = Noted(self, Access(LITERALS, True), (), len(self.literals))
            self.literals.append(float(number))
        return self._noted[key]

    def subroutine(self, body: Operation, *arguments: Value) -> Noted:
        return self.note(_call_of(body), *arguments)

    def lookup(self, table: Table, time: Value) -> Noted:
        return self.note(lambda emitter, moment: emitter.lookup(table, moment), time)

    def sum(self, terms: Sequence[Value]) -> Value:
        """A long sum is a tree of short ones."""
        if len(terms) < 2:
            return terms[0] if terms else self.constant(0)
        last = add if len(terms) <= _TERMS_AT_ONCE else add_long
        while len(terms) > _TERMS_AT_ONCE:
            terms = [self.sum(terms[k : k + _TERMS_AT_ONCE]) for k in range(0, len(terms), _TERMS_AT_ONCE)]
        return self.note(last, *terms)

    def product(self, factors: Sequence[Noted]) -> Noted:
        """The newest number comes last, so that C[i,j] * I[j] / N[j] shares I[j] / N[j] with every other i."""
        return functools.reduce(operator.mul, sorted(factors, key=lambda each: (each.uniform, each.serial)))

    def any_outside(self, values: Sequence[Value], limit: float) -> Value:
        return self.sum([self.note(_outside, each, limit) for each in values]).any()

    def fenced(self, x: Value) -> Value:
        return x

    def disguised(self, pointer: Value) -> Value:
        return pointer

    def room(self, count: int | None = None) -> Value:
        first, self.variables = self.variables, self.variables + (count or 1)
        return Place(first * self.width)

    def load_uniform(self, pointer: Value, index: "Value | int") -> Noted:
        if (key := (pointer, index)) not in self._noted:
            self._noted[key] = Noted(self, Access(pointer, True), (), cast(int, index))
        return self._noted[key]

    def load(self, pointer: Value, index: "Value | int") -> Noted:
        base, index = address = _address(pointer, index)
        if address not in self._held:
            self._held[address] = Noted(self, Access(base), (), index)
        return self._held[address]

    def store(self, pointer: Value, index: "Value | int", value: Value) -> None:
        base, index = address = _address(pointer, index)
        # Work is put off until it is needed, but a load cannot be put off past a store to its address.
        if (held := self._held.get(address)) and not held.arguments:
            self.stretch.effects.append(held)
        self._held[address] = stored = cast(Noted, value)
        self.stretch.effects.append(Noted(self, Access(base), (stored,), index))

    @contextlib.contextmanager
    def when(self, condition: Value, *, rarely: bool = False) -> Iterator[None]:
        with self._nested(Branch(cast(Noted, condition), [])):
            yield

    @contextlib.contextmanager
    def loop(self, end: "Value | int", stride: int = 1) -> Iterator[tuple[Any, Callable[[Value], None]]]:
        """The body is the same each time, so it gets no index."""

        def leave_if(condition: Value) -> None:
            self.statements.append(Leave(cast(Noted, condition)))
            self._begin_stretch()

        with self._nested(Repeat(len(range(0, cast(int, end), stride)), [])):
            yield None, leave_if

    @contextlib.contextmanager
    def _nested(self, statement: Branch | Repeat) -> Iterator[None]:
        """What is noted inside may never be computed, so it is forgotten afterwards."""
        outer, known = self.statements, len(self._noted)
        outer.append(statement)
        self.statements = statement.body
        self._begin_stretch()
        yield
        while len(self._noted) > known:
            self._noted.popitem()
        self.statements = outer
        self._begin_stretch()

    def _begin_stretch(self) -> None:
        self.stretch = Stretch()
        self.statements.append(self.stretch)
        self._held: dict[tuple[Value, int], Noted] = {}


def _address(pointer: Value, index: "Value | int") -> tuple[Value, int]:
    base, start = (VARIABLES, pointer.index) if isinstance(pointer, Place) else (pointer, 0)
    return base, start + cast(int, index)


@functools.cache
def _call_of(body: Operation) -> Operation:
    return lambda emitter, *arguments: emitter.subroutine(body, *arguments)


def needed_for(values: Iterable[Noted], stretch: Stretch | None = None) -> Iterator[Noted]:
    """Each node once, after its arguments and as late as can be, so that few results wait for their use.

    With a `stretch`, the arguments of nodes from outside it are left out.
    """
    seen: set[Noted] = set()
    stack = [(node, False) for node in reversed(list(values))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if stretch is None or node.stretch is stretch:
                stack += [(each, False) for each in reversed(node.arguments) if each not in seen]
