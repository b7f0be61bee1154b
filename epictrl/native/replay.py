"""Long code as a short loop over a table.

LLVM needs minutes and gigabytes for the hundred thousand operations of a plant with many groups. But such a plant does
the same few things again and again. So its code is cut into small trees, each shape of tree is compiled once, and a
table says which shape comes next and where its operands are. The code then grows with the number of shapes only.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from llvmlite import ir

from epictrl.native.steps import Shape, Steps
from epictrl.native.tape import LITERALS, VARIABLES, Access, Branch, Leave, Noted, Repeat, Statement, Stretch, Tape
from epictrl.native.values import INTEGER, Value
from epictrl.native.vectors import Emitter

MOST_UNROLLED = 16_000
"""Plain code runs faster than tables, and up to this many operations it is compiled in about ten seconds."""

_WORD = ir.IntType(32)


def emit_compactly(emitter: Emitter, body: Callable[[Emitter], None]) -> None:
    """Emit what `body(emitter)` does: as plain code if that is short, and otherwise as tables."""
    tape = Tape(emitter.width)
    body(tape)
    if tape.size + tape.spared <= MOST_UNROLLED:
        body(emitter)
    else:
        _Replay(emitter, tape).emit(tape.statements)


class _Replay:
    def __init__(self, emitter: Emitter, tape: Tape) -> None:
        self._emitter, self._steps = emitter, Steps(tape.statements)
        self._slots = emitter.room(self._steps.slots + 1)
        self._own_memory: dict[Value, Value] = {
            LITERALS: emitter.constant_array(np.array([*tape.literals, 0.0])),
            VARIABLES: emitter.room(tape.variables + 1),
        }

    def emit(self, statements: Sequence[Statement], leave_if: Callable[[Value], None] | None = None) -> None:
        for statement in statements:
            match statement:
                case Stretch() if self._steps.trees[statement]:
                    self._emit_loop(*self._tabulate(statement))
                case Branch(condition, body):
                    with self._emitter.when(self._holds(condition)):
                        self.emit(body, leave_if)
                case Repeat(count, body):
                    with self._emitter.loop(count) as (_, leave):
                        self.emit(body, leave)
                case Leave(condition) if leave_if is not None:
                    leave_if(self._holds(condition))

    def _holds(self, condition: Noted) -> Value:
        return (self._emitter.load(self._slots, self._slot(condition)) > 0).any()

    def _slot(self, node: Noted) -> int:
        return self._steps.slot_of[node] * self._emitter.width

    def _tabulate(self, stretch: Stretch) -> tuple[dict[Shape, int], Value]:
        """A step is its shape's number, where each operand is, and where the result goes. A 0 ends the table."""
        numbers: dict[Shape, int] = {}
        words = []
        for node, (shape, operands) in self._steps.trees[stretch].items():
            words.append(numbers.setdefault(shape, len(numbers) + 1))
            words += [self._slot(each) if isinstance(each, Noted) else each for each in operands]
            words.append(self._slot(node))
        return numbers, self._emitter.constant_array(np.array([*words, 0], np.int32), _WORD)

    def _emit_loop(self, numbers: dict[Shape, int], table: Value) -> None:
        emitter, builder = self._emitter, self._emitter.builder
        before, head, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
        builder.branch(head)
        builder.position_at_end(head)
        step = builder.phi(table.code.type)
        step.add_incoming(table.code, before)
        choice = builder.switch(builder.load(step, typ=_WORD), after)
        for shape, number in numbers.items():
            builder.position_at_end(builder.append_basic_block())
            choice.add_case(number, builder.block)
            words = (builder.gep(step, [INTEGER(k)], inbounds=True, source_etype=_WORD) for k in itertools.count(1))
            if (result := self._emit_shape(shape, words)) is not None:
                emitter.store(self._slots, self._index(next(words)), result)
            else:
                next(words)
            step.add_incoming(next(words), builder.block)
            builder.branch(head)
        builder.position_at_end(after)

    def _emit_shape(self, shape: Shape, words: Iterator[ir.Value]) -> Value | None:
        """Its value, or None for a store. It takes a word of the table for each operand."""
        emitter = self._emitter
        if shape is None:
            return emitter.load(self._slots, self._index(next(words)))
        operation, parts = shape
        arguments = [value for part in parts if (value := self._emit_shape(part, words))]
        if not isinstance(operation, Access):
            return operation(emitter, *arguments)
        pointer, index = self._own_memory.get(operation.pointer, operation.pointer), self._index(next(words))
        if arguments:
            emitter.store(pointer, index, *arguments)
            return None
        return emitter.load_uniform(pointer, index) if operation.uniform else emitter.load(pointer, index)

    def _index(self, word: ir.Value) -> Value:
        builder = self._emitter.builder
        return Value(self._emitter, builder.zext(builder.load(word, typ=_WORD), INTEGER))
