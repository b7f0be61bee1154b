"""From numba functions to self-contained object code."""

import importlib
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.extending import intrinsic

from epictrl.simulation.native.cache import ENTRY, target_machine
from epictrl.simulation.native.intrinsics import traced

_TYPES = {
    "int": numba.int64,
    "float": numba.float64,
    "int64*": numba.types.CPointer(numba.int64),
    "float64*": numba.types.CPointer(numba.float64),
}
_DOUBLES = _TYPES["float64*"]


def function_code(body: Callable[..., None]) -> bytes:
    """Compile `f(x, p, out)`, whose scalar code `body` emits."""
    inner = traced(body, 1)
    return _object_code(lambda x, p, out: inner((x, p, out)), numba.void(_DOUBLES, _DOUBLES, _DOUBLES))


def kernel_code(body: Callable[..., None], width: int) -> bytes:
    """Compile `f(phase, lanes, rows, constants, clock, scratch)`, whose code `body` emits."""
    inner = traced(body, width)
    signature = numba.void(numba.int64, numba.int64, *[_DOUBLES] * 4)
    return _object_code(lambda phase, lanes, a, b, c, d: inner((phase, lanes, a, b, c, d)), signature)


def driver_code(module: str, name: str, job_class: type, kinds: tuple[str, ...]) -> bytes:
    """Compile `int64 f(job*)`, which reads the named tuple from memory and passes it to the driver."""
    driver = getattr(importlib.import_module(module), name)
    job_type = numba.types.BaseTuple.from_types([_TYPES[kind] for kind in kinds], job_class)

    @intrinsic
    def read_job(_: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            layout = context.get_value_type(job_type)
            return builder.load(builder.bitcast(values[0], layout.as_pointer()), typ=layout)

        return job_type(address), emit

    return _object_code(lambda job: driver(read_job(job)), numba.int64(numba.types.voidptr))


def _object_code(function: Callable[..., Any], signature: Any) -> bytes:
    compiled = numba.cfunc(signature, _nrt=False, error_model="numpy")(function)
    module = llvm.parse_assembly(compiled.inspect_llvm())
    for each in (*module.functions, *module.global_variables):
        if each.name == compiled.native_name:
            each.name = ENTRY
        elif not each.is_declaration and not each.name.startswith("llvm."):
            each.linkage = "internal"
    # With all callers known, LLVM sees that nothing raises and drops the calls into numba's runtime.
    machine = target_machine()
    passes = llvm.create_new_module_pass_manager()
    passes.add_ipsccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    foreign = [each.name for each in module.functions if each.name.startswith(("numba_", "NRT_", "Py", "_Py"))]
    if foreign:
        raise TypeError(f"A driver may not allocate or raise, but this one calls {', '.join(foreign)}.")
    return machine.emit_object(module)
