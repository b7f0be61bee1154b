"""From a driver, written for numba, to self-contained object code."""

import contextlib
import hashlib
import importlib
from collections.abc import Iterator
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

from epictrl.native.cache import ENTRY, target_machine
from epictrl.native.compiler import collector_paused, optimise
from epictrl.native.intrinsics import OPTIONS
from epictrl.native.values import INTEGER

Fields = tuple[tuple[str, str], ...]

_TYPES = {
    "int": numba.int64,
    "float": numba.float64,
    "int64*": numba.types.CPointer(numba.int64),
    "float64*": numba.types.CPointer(numba.float64),
}


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is for the user's own functions; ours cannot run as Python."""
    disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = disabled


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


@_jit_enabled()
@collector_paused()
def driver_code(source_name: str, name: str, fields: Fields) -> bytes:
    """Compile `int64 f(job*)`. A module whose loops are short sets `SHORT_LOOPS`, and compiles faster for it."""
    source = importlib.import_module(source_name)
    driver, short_loops = getattr(source, name), getattr(source, "SHORT_LOOPS", False)
    compiled = numba.cfunc(numba.int64(_JobType(fields)), **OPTIONS)(driver.py_func)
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
    optimise(module, widen_loops=not short_loops)
    foreign = [each.name for each in module.functions if each.name.startswith(("numba_", "NRT_", "Py", "_Py"))]
    if foreign:
        raise TypeError(f"A driver may not allocate or raise, but this one calls {', '.join(foreign)}.")
    return target_machine().emit_object(module)
