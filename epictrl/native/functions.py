"""Calling compiled expressions and drivers from Python. ctypes releases the interpreter lock meanwhile."""

import ctypes
import struct
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from epictrl.model import evaluate
from epictrl.native.cache import address_of
from epictrl.native.compiler import function_code
from epictrl.native.replay import emit_compactly
from epictrl.native.values import Value
from epictrl.native.vectors import Emitter

_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
_DRIVER = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)


class NativeFunction:
    """`void f(double* x, double* p, double* out)` at `address`. `out` must not overlap the other two."""

    def __init__(self, address: int, sizes: tuple[int, int, int]) -> None:
        self.address, self.sizes, self._call = address, sizes, _FUNCTION(address)

    def __call__(self, x: ArrayLike, p: ArrayLike = ()) -> NDArray[np.float64]:
        arrays = [np.ascontiguousarray(x, float), np.ascontiguousarray(p, float), np.empty(self.sizes[2])]
        if tuple(each.size for each in arrays) != self.sizes:
            raise ValueError(f"expected {self.sizes[0]} variables and {self.sizes[1]} parameters")
        self._call(*(each.ctypes.data for each in arrays))
        return arrays[2]


def compile_expressions(
    expressions: Iterable[sp.Expr], variables: Sequence[sp.Symbol], parameters: Sequence[sp.Symbol] = ()
) -> NativeFunction:
    """The function that writes the expressions' values to `out`, given `variables` in x and `parameters` in p."""
    outputs = tuple(expressions)

    def body(emitter: Emitter, x: Value, p: Value, out: Value) -> None:
        def write(ops: Emitter) -> None:
            values = {name: ops.load_uniform(p, k) for k, name in enumerate(parameters)}
            values |= {name: ops.load(x, k) for k, name in enumerate(variables)}
            for k, value in enumerate(evaluate(outputs, values, ops)):
                ops.store(out, k, value)

        emit_compactly(emitter, write)

    address = address_of(__name__, (outputs, tuple(variables), tuple(parameters)), lambda: function_code(body))
    return NativeFunction(address, (len(variables), len(parameters), len(outputs)))


def driver_address(module: str, name: str, job: Any) -> int:
    """Compile or load the driver for jobs like this one."""
    fields = tuple(zip(job._fields, map(_kind, job), strict=True))

    def compile_code() -> bytes:
        from epictrl.native.drivers import driver_code

        return driver_code(module, name, fields)

    return address_of(module, (name, fields), compile_code)


def bind_driver(module: str, name: str, job: Any) -> Callable[[], int]:
    """The driver's call on `job`."""
    function = _DRIVER(driver_address(module, name, job))
    layout = "".join({"int": "q", "float": "d"}.get(_kind(each), "P") for each in job)
    packed = struct.pack(layout, *(each.ctypes.data if isinstance(each, np.ndarray) else each for each in job))

    def run(job: Any = job) -> int:  # the default argument keeps the job's arrays alive
        return int(function(packed))

    return run


def run_driver(module: str, name: str, job: Any) -> int:
    """Run the `@routine` function `name` of epictrl's `module`, which takes `job` and returns an int.

    `job` is a named tuple of ints, floats and C-contiguous float64 or int64 arrays; the driver sees each array as a
    pointer. The module, and with it numba, is imported only when the cache lacks its code.
    """
    return bind_driver(module, name, job)()


def _kind(value: Any) -> str:
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous or value.dtype not in (np.float64, np.int64):
            raise TypeError("a driver takes C-contiguous arrays of float64 or int64")
        return "float64*" if value.dtype == np.float64 else "int64*"
    return "float" if isinstance(value, float) else "int"
