"""From Python that emits instructions to self-contained object code."""

import contextlib
import gc
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir

from epictrl.native.cache import ENTRY, target_machine
from epictrl.native.values import DOUBLE, INTEGER, Value
from epictrl.native.vectors import Emitter

_DOUBLES = DOUBLE.as_pointer()


def function_code(body: Callable[..., None]) -> bytes:
    """Compile `f(x, p, out)`, whose scalar code `body` emits."""
    return _object_code(body, 1, [_DOUBLES] * 3)


def kernel_code(body: Callable[..., None], width: int) -> bytes:
    """Compile `f(phase, lanes, rows, constants, clock, scratch)`, whose code `body` emits."""
    return _object_code(body, width, [INTEGER, INTEGER, *[_DOUBLES] * 4])


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Compiling makes many objects that last, which the garbage collector would walk through again and again."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def emit_function(
    module: ir.Module, name: str, kinds: Sequence[ir.Type], body: Callable[..., None], width: int
) -> ir.Function:
    """The function whose code is what `body(emitter, *arguments)` emits. Its pointers must not alias."""
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), kinds), name)
    for argument in function.args:
        if isinstance(argument.type, ir.PointerType):
            argument.add_attribute("noalias")
    emitter = Emitter(ir.IRBuilder(function.append_basic_block()), width)
    body(emitter, *(Value(emitter, argument) for argument in function.args))
    emitter.builder.ret_void()
    return function


def optimise(module: Any, *, widen_loops: bool = False) -> None:
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.loop_interleaving = tuning.loop_unrolling = widen_loops
    tuning.slp_vectorization = False
    machine = target_machine()
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)


@collector_paused()
def _object_code(body: Callable[..., None], width: int, kinds: Sequence[ir.Type]) -> bytes:
    machine, source = target_machine(), ir.Module()
    source.triple, source.data_layout = machine.triple, str(machine.target_data)
    emit_function(source, ENTRY, kinds, body, width).attributes.add("nounwind")
    # In a context of its own, since numba may be using LLVM's global one on another thread.
    module = llvm.parse_assembly(str(source), llvm.create_context())
    optimise(module)
    return machine.emit_object(module)
