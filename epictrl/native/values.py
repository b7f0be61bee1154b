"""Numbers whose arithmetic emits code: each of Python's operators on a `Value` gives one LLVM instruction."""

import functools
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

from llvmlite import ir

DOUBLE, INTEGER = ir.DoubleType(), ir.IntType(64)

_DIVISION_DEPTH = 4

Operand: TypeAlias = "Value | float"


class _Emitting(Protocol):
    """What a value needs of the `Emitter` that made it."""

    builder: Any
    width: int

    def aligned(self, *operands: "Operand") -> list[Any]: ...

    def constant(self, number: float, element: Any = DOUBLE) -> "Value": ...


def deepest(*operands: Operand) -> int:
    return max((each.depth for each in operands if isinstance(each, Value)), default=0)


def _binary(on_doubles: str, on_integers: str, *, swapped: bool = False) -> Callable[["Value", Operand], "Value"]:
    def method(self: "Value", other: Operand) -> "Value":
        a, b = self.emitter.aligned(*((other, self) if swapped else (self, other)))
        builder = self.emitter.builder
        if self.element == DOUBLE:
            depth = deepest(self, other) + (_DIVISION_DEPTH if on_doubles == "fdiv" else 1)
            return Value(self.emitter, getattr(builder, on_doubles)(a, b, flags=["contract"]), depth)
        return Value(self.emitter, getattr(builder, on_integers)(a, b))

    return method


def _comparison(mark: str) -> Callable[["Value", Operand], "Value"]:
    def method(self: "Value", other: Operand) -> "Value":
        builder = self.emitter.builder
        compare = builder.fcmp_ordered if self.element == DOUBLE else builder.icmp_signed
        return Value(self.emitter, compare(mark, *self.emitter.aligned(self, other)))

    return method


class Value:
    """A double, integer, mask or pointer: one for all lanes (uniform), or one for each."""

    def __init__(self, emitter: _Emitting, code: Any, depth: int = 0) -> None:
        """`depth` is about how many operations the processor must wait for, one after another, to have the value."""
        self.emitter, self._code = emitter, code
        self.uniform = not isinstance(code.type, ir.VectorType)
        self.depth = 0 if self.uniform else depth
        self.element = code.type if self.uniform else code.type.element

    @property
    def code(self) -> Any:
        return self._code

    __add__ = __radd__ = _binary("fadd", "add")
    times = _binary("fmul", "mul")
    __sub__, __rsub__ = _binary("fsub", "sub"), _binary("fsub", "sub", swapped=True)
    __truediv__, __rtruediv__ = _binary("fdiv", "sdiv"), _binary("fdiv", "sdiv", swapped=True)
    __and__, __or__, __xor__ = _binary("", "and_"), _binary("", "or_"), _binary("", "xor")
    __lshift__, __rshift__ = _binary("", "shl"), _binary("", "lshr")
    __lt__, __le__, __gt__, __ge__, equals = map(_comparison, ("<", "<=", ">", ">=", "=="))

    def __mul__(self, other: Operand) -> "Value":
        other = other if isinstance(other, Value) else self.emitter.constant(other, self.element)
        if self.element != DOUBLE or (self.uniform and other.uniform):
            return self.times(other)
        factors = [part for each in (self, other) for part in (each.parts if isinstance(each, Scaled) else [each])]
        vector, *scale = (
            functools.reduce(Value.times, group)
            for uniform in (False, True)
            if (group := [each for each in factors if each.uniform == uniform])
        )
        return Scaled(vector, *scale) if scale else vector

    __rmul__ = __mul__

    def __neg__(self) -> "Value":
        return self * -1

    def __invert__(self) -> "Value":
        return self ^ -1

    def reinterpreted(self, element: Any) -> "Value":
        """The same bits as another type."""
        kind = element if self.uniform else ir.VectorType(element, self.emitter.width)
        return Value(self.emitter, self.emitter.builder.bitcast(self.code, kind))

    def any(self) -> "Value":
        """Whether a mask holds in some lane."""
        if self.uniform:
            return self
        return ~Value(self.emitter, self.emitter.builder.bitcast(self.code, ir.IntType(self.emitter.width))).equals(0)


class Scaled(Value):
    """A vector times a uniform factor, not yet multiplied. Further uniform factors (a parameter, the step, a sign)
    join that one outside the loop over lanes, and the one product left fuses with the next sum."""

    def __init__(self, vector: Value, scale: Value) -> None:
        super().__init__(vector.emitter, vector.code, vector.depth)
        self.parts = [vector, scale]

    @property
    def code(self) -> Any:
        return Value.times(*self.parts).code
