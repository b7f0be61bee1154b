"""What numba drivers are written with: raw pointers, calls by address, and traced SIMD code.

A driver allocates nothing and raises nothing. Its machine code then needs only the C library, and a later process can
load it without importing numba.
"""

import platform
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from epictrl.native.compiler import emit_function
from epictrl.native.values import INTEGER

# numba would optimise each routine again inside every caller. So it is told not to, and the whole is optimised once.
OPTIONS = {"_nrt": False, "_dbg_optnone": True, "error_model": "numpy"}
_BARE = {**OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

routine: Callable[[Callable[..., Any]], Any] = numba.njit(**_BARE)
"""The decorator for a driver and for the functions that it calls."""

outer_routine: Callable[[Callable[..., Any]], Any] = numba.njit(**_BARE, inline="always")
"""As `routine`, for a short one that calls long ones. It is folded into its caller, because numba compiles all that a
function calls again with it."""

reordering_routine: Callable[[Callable[..., Any]], Any] = numba.njit(**_BARE, fastmath={"reassoc", "contract"})
"""As `routine`, but sums may be reordered so that they vectorise."""


def _typed_by(define: Callable[..., Any]) -> Any:
    return intrinsic(define)


@_typed_by
def call(_: Any, address: Any, arguments: Any) -> Any:
    """`call(address, (a, b, ...))` calls a compiled function that returns nothing."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        items = [builder.extract_value(values[1], k) for k in range(len(arguments))]
        kind = ir.FunctionType(ir.VoidType(), [item.type for item in items])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), items)
        return context.get_dummy_value()

    return numba.void(numba.int64, arguments), emit


@_typed_by
def offset(_: Any, pointer: Any, count: Any) -> Any:
    """`offset(pointer, n)` points n items further on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], values[1:], source_etype=context.get_data_type(pointer.dtype))

    return pointer(pointer, numba.int64), emit


@_typed_by
def as_integers(_: Any, pointer: Any) -> Any:
    """The same memory, to hold int64s."""
    integers = numba.types.CPointer(numba.int64)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(integers))

    return integers(pointer), emit


@_typed_by
def atomic_add(_: Any, pointer: Any, amount: Any) -> Any:
    """Add to an int64 that threads share, and return what it was."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", *values, "monotonic")

    return numba.int64(pointer, numba.int64), emit


@_typed_by
def atomic_read(_: Any, pointer: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(values[0], "monotonic", 8, typ=INTEGER)

    return numba.int64(pointer), emit


@_typed_by
def flush_subnormals(_: Any) -> Any:
    """Make this thread treat subnormal numbers as zero; x86 can be a hundred times slower on them."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if platform.machine().lower() in ("x86_64", "amd64"):
            word = ir.IntType(32)
            kind = ir.FunctionType(ir.VoidType(), [word.as_pointer()])
            place = builder.alloca(word)
            builder.store(word(0x9FC0), place)  # the default control word, with FTZ and DAZ
            builder.call(builder.module.declare_intrinsic("llvm.x86.sse.ldmxcsr", fnty=kind), [place])
        return context.get_dummy_value()

    return numba.void(), emit


def traced(body: Callable[..., None], width: int) -> Any:
    """An intrinsic `f((a, b, ...))` whose code is what `body(emitter, a, b, ...)` emits. Pointers must not alias."""

    def define(_: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            items = [builder.extract_value(values[0], k) for k in range(len(arguments))]
            name = builder.module.get_unique_name("traced")
            function = emit_function(builder.module, name, [item.type for item in items], body, width)
            function.linkage = "internal"
            function.attributes.add("noinline")
            function.attributes.add("optnone")
            builder.call(function, items)
            return context.get_dummy_value()

        return numba.void(arguments), emit

    return intrinsic(define)
