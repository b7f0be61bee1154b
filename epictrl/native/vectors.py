"""Write SIMD code in Python: functions, memory, branches and loops for `Value`s.

numba's own vectoriser gives up in silence on a loop that is large or calls `exp`, and its type inference takes minutes
on a model of many groups. Tracing the loop's body into an intrinsic has neither fault.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import sympy as sp
from llvmlite import ir
from numpy.typing import NDArray

from epictrl.model import NumpyOps
from epictrl.model.tabulated import Table
from epictrl.native.values import DOUBLE, INTEGER, Operand, Scaled, Value, deepest

_LANE_INDEX = ir.IntType(32)


def _library_call(name: str) -> Callable[..., Value]:
    """A function of the C library, called lane by lane."""

    def method(self: "Emitter", *arguments: Value) -> Value:
        codes = self.aligned(*arguments)
        if not isinstance(codes[0].type, ir.VectorType):
            return Value(self, self.call(name, codes))
        result = ir.Constant(codes[0].type, None)
        for lane in map(_LANE_INDEX, range(self.width)):
            value = self.call(name, [self.builder.extract_element(code, lane) for code in codes])
            result = self.builder.insert_element(result, value, lane)
        return Value(self, result)

    return method


def _instruction(name: str) -> Callable[..., Value]:
    def method(self: "Emitter", x: Value) -> Value:
        return Value(self, self.call(f"llvm.{name}.{'' if x.uniform else f'v{self.width}'}f64", [x.code]), x.depth + 1)

    return method


class Emitter(NumpyOps):
    """Emits code for `width` lanes at once. It is also the `ops` with which expressions are evaluated into code."""

    def __init__(self, builder: Any, width: int) -> None:
        self.builder, self.width = builder, width

    exp, log, sin, cos, tan = map(_library_call, ("exp", "log", "sin", "cos", "tan"))
    atan, sinh, cosh, tanh, power = map(_library_call, ("atan", "sinh", "cosh", "tanh", "pow"))
    sqrt, floor, absolute = map(_instruction, ("sqrt", "floor", "fabs"))

    def call(self, name: str, arguments: Sequence[Any]) -> Any:
        module = self.builder.module
        if name not in module.globals:
            function = ir.Function(module, ir.FunctionType(arguments[0].type, [each.type for each in arguments]), name)
            function.attributes.add("readnone")  # errno is never read, so calls may be merged and hoisted
            function.attributes.add("nounwind")
        return self.builder.call(module.globals[name], arguments)

    def subroutine(self, body: Callable[..., Value], *arguments: Value) -> Value:
        """`body(emitter, *arguments)`, whose code is emitted once however often it is called."""
        codes, module = [self.spread(each).code for each in arguments], self.builder.module
        if body.__name__ not in module.globals:
            function = ir.Function(module, ir.FunctionType(codes[0].type, [each.type for each in codes]), body.__name__)
            function.linkage = "internal"
            inner = Emitter(ir.IRBuilder(function.append_basic_block()), self.width)
            inner.builder.ret(body(inner, *(Value(inner, each) for each in function.args)).code)
        return Value(self, self.builder.call(module.globals[body.__name__], codes))

    def constant(self, number: float, element: Any = DOUBLE) -> Value:
        return Value(self, ir.Constant(element, float(number) if element == DOUBLE else int(number)))

    def number(self, value: sp.Expr) -> Value:
        return self.constant(float(value) if value.is_extended_real else math.nan)

    def spread(self, value: Value) -> Value:
        """A copy of a uniform value for each lane."""
        if not value.uniform or self.width == 1:
            return value
        empty = ir.Constant(ir.VectorType(value.element, self.width), ir.Undefined)
        first = self.builder.insert_element(empty, value.code, _LANE_INDEX(0))
        zeros = ir.Constant(ir.VectorType(_LANE_INDEX, self.width), None)
        return Value(self, self.builder.shuffle_vector(first, empty, zeros))

    def aligned(self, *operands: Operand) -> list[Any]:
        """The operands' code, all of one type."""
        element = next((each.element for each in operands if isinstance(each, Value)), DOUBLE)
        values = [each if isinstance(each, Value) else self.constant(each, element) for each in operands]
        uniform = all(value.uniform for value in values)
        return [(value if uniform else self.spread(value)).code for value in values]

    def lane_numbers(self) -> Value:
        return Value(self, ir.Constant(ir.VectorType(INTEGER, self.width), list(range(self.width))))

    def select(self, mask: Value, then: Operand, otherwise: Operand) -> Value:
        a, b = (Value(self, code) for code in self.aligned(then, otherwise))
        if not mask.uniform:
            a, b = self.spread(a), self.spread(b)
        return Value(self, self.builder.select(mask.code, a.code, b.code), deepest(mask, then, otherwise) + 1)

    def sum(self, terms: Sequence[Value]) -> Value:
        """Multiples of one vector are gathered. Uniform terms come first, so that their part is computed outside the
        loop over lanes, and the terms that take longest come last."""
        multiples: dict[int, Scaled] = {}
        for term in terms:
            if isinstance(term, Scaled):
                vector, scale = term.parts
                earlier = multiples.get(id(vector.code))
                multiples[id(vector.code)] = Scaled(vector, earlier.parts[1] + scale) if earlier else term
        ordered = [*(term for term in terms if not isinstance(term, Scaled)), *multiples.values()]
        ordered.sort(key=lambda term: (not term.uniform, term.depth))
        return functools.reduce(operator.add, ordered or [self.constant(0)])

    def quotient(self, a: Value, b: Value) -> Value:
        return a / b

    def fenced(self, x: Value) -> Value:
        """The same value, which the optimiser cannot see through."""
        return x if x.uniform else _instruction("arithmetic.fence")(self, x)

    def any_outside(self, values: Sequence[Value], limit: float) -> Value:
        """True if in some lane one of the values is negative, NaN or at least `limit`; and perhaps if it is -0 or
        nearly `limit`. As unsigned numbers, the upper words of all of these are the largest."""
        words = ir.VectorType(_LANE_INDEX, 2 * self.width)
        codes = [self.builder.bitcast(self.spread(each).code, words) for each in values]
        largest = functools.reduce(lambda a, b: self.call(f"llvm.umax.v{words.count}i32", [a, b]), codes)
        bits = Value(self, self.builder.bitcast(largest, ir.VectorType(INTEGER, self.width)))
        first_outside = int(np.float64(limit).view(np.int64)) >> 32 << 32
        return ((bits | (bits + (2**63 - first_outside))) < 0).any()

    def maximum(self, a: Value, b: Operand) -> Value:
        return self.select(a < b, b, a)

    def minimum(self, a: Value, b: Operand) -> Value:
        return self.select(a > b, b, a)

    def sign(self, x: Value) -> Value:
        return self.select(x > 0, 1, self.select(x < 0, -1, 0))

    def above(self, x: Value) -> Value:
        return self.select(x > 0, 1, 0)

    def at_least(self, x: Value) -> Value:
        return self.select(x >= 0, 1, 0)

    def is_zero(self, x: Value) -> Value:
        return self.select(x.equals(0), 1, 0)

    def where(self, condition: Value, then: Value, otherwise: Value) -> Value:
        return self.select(condition.equals(0), otherwise, then)

    def lookup(self, table: Table, time: Value) -> Value:
        """By a bisection without branches, at a time that all lanes share. The table becomes part of the code."""
        times, values = np.asarray(table.times, float), np.asarray(table.values, float)
        halvings = (len(times) - 1).bit_length()
        knots = self.constant_array(np.pad(times, (0, 2**halvings - len(times)), constant_values=math.inf))
        index = self.constant(0, INTEGER)
        for power in reversed(range(halvings)):
            further = index + 2**power
            index = self.select(self.load_uniform(knots, further) <= time, further, index)
        value = self.load_uniform(self.constant_array(values), index)
        if not table.linear:
            return value
        slope = self.load_uniform(self.constant_array(np.append(np.diff(values) / np.diff(times), 0)), index)
        return value + slope * self.maximum(time - self.load_uniform(knots, index), 0)

    def entry(self, column: Value, index: Value) -> Value:
        values, last = self._opened(column)
        return self.gather(values, self.within(index, last))

    def place(self, column: Value, x: Value) -> Value:
        """By a bisection that takes as many rounds in every lane."""
        knots, last = self._opened(column)
        first, cells = self.variable(self.constant(0)), self.variable(last)
        with self.loop(64) as (_, leave_if):
            leave_if((self.load(cells, 0) <= 1).any())
            half = self.floor(self.load(cells, 0) * 0.5)
            middle = self.load(first, 0) + half
            self.store(first, 0, self.select(self.gather(knots, middle) <= x, middle, self.load(first, 0)))
            self.store(cells, 0, self.load(cells, 0) - half)
        cell = self.load(first, 0)
        left, right = self.gather(knots, cell), self.gather(knots, self.minimum(cell + 1, last))
        return self.minimum(cell + self.within((x - left) / (right - left), 1), last)

    def within(self, x: Value, high: Operand) -> Value:
        """x, held between 0 and `high`. NaN becomes 0."""
        return self.minimum(self.select(x > 0, x, 0), high)

    def _opened(self, column: Value) -> tuple[Value, Value]:
        """A pointer to the values of a `Column`, and the number of its last."""
        count = Value(self, self.builder.inttoptr(self.whole(column).code, DOUBLE.as_pointer()))
        return self.offset(count, 1), self.load_uniform(count, 0) - 1

    def whole(self, x: Value) -> Value:
        """A uniform double as an integer."""
        return Value(self, self.builder.fptosi(x.code, INTEGER))

    def gather(self, pointer: Value, index: Value) -> Value:
        """Each lane's own item. The index is a double, which must lie within the array and below 2^31."""
        if index.uniform:
            return self.load_uniform(pointer, self.whole(index))
        indices = self.builder.fptosi(index.code, ir.VectorType(_LANE_INDEX, self.width))
        result = ir.Constant(self._lanes_type(), None)
        for lane in map(_LANE_INDEX, range(self.width)):
            own = Value(self, self.builder.zext(self.builder.extract_element(indices, lane), INTEGER))
            result = self.builder.insert_element(result, self.load_uniform(pointer, own).code, lane)
        return Value(self, result)

    def constant_array(self, items: NDArray[np.generic], element: ir.Type = DOUBLE) -> Value:
        builder, kind = self.builder, ir.ArrayType(ir.IntType(8), items.nbytes)
        array = ir.GlobalVariable(builder.module, kind, builder.module.get_unique_name("table"))
        array.initializer = ir.Constant(kind, bytearray(items.tobytes()))
        array.global_constant, array.linkage, array.align = True, "internal", items.itemsize
        return Value(self, builder.bitcast(array, element.as_pointer()))

    def offset(self, pointer: Value, index: "Value | int") -> Value:
        step = index.code if isinstance(index, Value) else INTEGER(index)
        return Value(self, self.builder.gep(pointer.code, [step], inbounds=True, source_etype=DOUBLE))

    def load_uniform(self, pointer: Value, index: "Value | int") -> Value:
        return Value(self, self.builder.load(self.offset(pointer, index).code, align=8, typ=DOUBLE))

    def load(self, pointer: Value, index: "Value | int") -> Value:
        kind = self._lanes_type()
        return Value(self, self.builder.load(self._lanes_at(pointer, index), align=8, typ=kind))

    def store(self, pointer: Value, index: "Value | int", value: Value) -> None:
        self.builder.store(self.spread(value).code, self._lanes_at(pointer, index), align=8)

    def _lanes_type(self) -> Any:
        return DOUBLE if self.width == 1 else ir.VectorType(DOUBLE, self.width)

    def _lanes_at(self, pointer: Value, index: "Value | int") -> Any:
        return self.builder.bitcast(self.offset(pointer, index).code, self._lanes_type().as_pointer())

    def variable(self, start: Value) -> Value:
        """A place for a value that branches or loops change; use `load` and `store` at index 0."""
        place = self.room()
        self.store(place, 0, start)
        return place

    def room(self, count: int | None = None) -> Value:
        """Room on the stack for one value, or for `count` that lie `width` apart."""
        with self.builder.goto_block(self.builder.function.entry_basic_block):
            self.builder.position_at_start(self.builder.function.entry_basic_block)
            place = self.builder.alloca(self._lanes_type(), count)
            return Value(self, self.builder.bitcast(place, DOUBLE.as_pointer()))

    def disguised(self, pointer: Value) -> Value:
        """The same address. The optimiser cannot tell, so it loads again instead of keeping values in registers."""
        kind = ir.FunctionType(pointer.code.type, [pointer.code.type])
        return Value(self, self.builder.asm(kind, "", "=r,0", [pointer.code], side_effect=True))

    @contextlib.contextmanager
    def when(self, condition: Value, *, rarely: bool = False) -> Iterator[None]:
        before = self.builder.block
        with self.builder.if_then(condition.code):
            if rarely:  # at milder odds, the usual path is made to save registers for this one
                before.terminator.set_weights([1, 10**6])
            yield

    @contextlib.contextmanager
    def loop(self, end: "Value | int", stride: int = 1) -> Iterator[tuple[Value, Callable[[Value], None]]]:
        """Run the body for 0, stride, ... below `end`, at least once. Yields the index and a `leave_if(condition)`."""
        builder = self.builder
        before, body, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        index = builder.phi(INTEGER)
        index.add_incoming(INTEGER(0), before)

        def leave_if(condition: Value) -> None:
            onward = builder.append_basic_block()
            builder.cbranch(condition.code, after, onward)
            builder.position_at_end(onward)

        yield Value(self, index), leave_if
        following = Value(self, index) + stride
        index.add_incoming(following.code, builder.block)
        builder.cbranch((following < end).code, body, after)
        builder.position_at_end(after)
