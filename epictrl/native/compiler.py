"""From numba functions to self-contained object code."""

import contextlib
import gc
import hashlib
import importlib
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

from epictrl.native.cache import ENTRY, target_machine
from epictrl.native.intrinsics import OPTIONS, traced
from epictrl.native.values import INTEGER

Fields = tuple[tuple[str, str], ...]

_TYPES = {
    "int": numba.int64,
    "float": numba.float64,
    "int64*": numba.types.CPointer(numba.int64),
    "float64*": numba.types.CPointer(numba.float64),
}
_DOUBLES = _TYPES["float64*"]


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is for the user's own functions; ours cannot run as Python. Collecting garbage meanwhile would
    add about 5% to the time."""
    disabled, collecting = numba.config.DISABLE_JIT, gc.isenabled()
    numba.config.DISABLE_JIT = 0
    gc.disable()
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = disabled
        if collecting:
            gc.enable()


@_compiling()
def function_code(body: Callable[..., None]) -> bytes:
    """Compile `f(x, p, out)`, whose scalar code `body` emits."""
    inner = traced(body, 1)
    return _object_code(lambda x, p, out: inner((x, p, out)), numba.void(_DOUBLES, _DOUBLES, _DOUBLES))


@_compiling()
def kernel_code(body: Callable[..., None], width: int) -> bytes:
    """Compile `f(phase, lanes, rows, constants, clock, scratch)`, whose code `body` emits."""
    inner = traced(body, width)
    signature = numba.void(numba.int64, numba.int64, *[_DOUBLES] * 4)
    return _object_code(lambda phase, lanes, a, b, c, d: inner((phase, lanes, a, b, c, d)), signature)


class _JobType(numba.types.Opaque):
    """A pointer to a job's fields, eight bytes each. Passing the tuple itself would copy every field in every call,
    which doubles the time to compile."""

    def __init__(self, fields: Fields) -> None:
        self.fields = {name: (place, _TYPES[kind]) for place, (name, kind) in enumerate(fields)}
        super().__init__(f"job{hashlib.sha256(repr(fields).encode()).hexdigest()[:16]}")


register_model(_JobType)(models.OpaqueModel)


@infer_getattr
class _JobFields(AttributeTemplate):
    key = _JobType

    def generic_resolve(self, job: _JobType, name: str) -> Any:
        return job.fields[name][1] if name in job.fields else None


@lower_getattr_generic(_JobType)
def _read_field(context: Any, builder: Any, job: _JobType, pointer: Any, name: str) -> Any:
    place, kind = job.fields[name]
    layout = context.get_value_type(kind)
    address = builder.gep(pointer, [INTEGER(8 * place)], source_etype=ir.IntType(8))
    value = builder.load(builder.bitcast(address, layout.as_pointer()), typ=layout)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@_compiling()
def driver_code(module: str, name: str, fields: Fields) -> bytes:
    """Compile `int64 f(job*)`. A module whose loops are short sets `SHORT_LOOPS`, and compiles faster for it."""
    source = importlib.import_module(module)
    driver, short_loops = getattr(source, name), getattr(source, "SHORT_LOOPS", False)
    return _object_code(driver.py_func, numba.int64(_JobType(fields)), widen_loops=not short_loops)


def _object_code(function: Callable[..., Any], signature: Any, *, widen_loops: bool = False) -> bytes:
    compiled = numba.cfunc(signature, **OPTIONS)(function)
    # Lift the ban on optimising (see OPTIONS). A list of attributes may not be left empty, so another stands in.
    module = llvm.parse_assembly(
        compiled.inspect_llvm().replace(" noinline ", " nounwind ").replace(" optnone ", " nounwind ")
    )
    for each in (*module.functions, *module.global_variables):
        if each.name == compiled.native_name:
            each.name = ENTRY
        elif not each.is_declaration and not each.name.startswith("llvm."):
            each.linkage = "internal"
    # With all callers known, LLVM sees that nothing raises and drops the calls into numba's runtime.
    machine = target_machine()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.loop_interleaving = tuning.loop_unrolling = widen_loops
    tuning.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    foreign = [each.name for each in module.functions if each.name.startswith(("numba_", "NRT_", "Py", "_Py"))]
    if foreign:
        raise TypeError(f"A driver may not allocate or raise, but this one calls {', '.join(foreign)}.")
    return machine.emit_object(module)
