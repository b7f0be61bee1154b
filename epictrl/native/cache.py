"""Compiled code in memory and on disk.

A file is named by a digest of all that its code depends on, is written in one step and begins with its own checksum.
So processes share the folder without locks, a damaged file is compiled again, and the folder can be deleted at any
time. Where it cannot be written, code is kept in memory only.
"""

import contextlib
import functools
import hashlib
import logging  # noqa: F401 (see register_at_fork)
import os
import re
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import platformdirs
import sympy as sp

from epictrl.model.evaluation import subexpressions
from epictrl.native.maths import bind_maths
from epictrl.writing import write_atomically

ENTRY = "epictrl_entry"
POLL_SECONDS = 0.1
"""On Windows, only a wait with a time limit lets Ctrl-C through."""

_FORMAT = b"epictrl kernel 1\n"
_MOST_FILES = 4000
_PACKAGE_PARENT = Path(__file__).parents[2]

_lock = threading.RLock()
_loaded: dict[Hashable, tuple[int, Any]] = {}

# A child would inherit the locks of a compiler at work, ours and numba's and LLVM's, without the thread that frees
# them. So a fork waits for it. Such hooks run last first, and `logging`, which numba uses, must not take its own lock
# before that; hence it is imported above.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def cache_folder() -> Path:
    """Where kernels are kept: `EPICTRL_CACHE_DIR`, or else the user's cache folder."""
    return Path(os.environ.get("EPICTRL_CACHE_DIR") or platformdirs.user_cache_dir("epictrl"))


def address_of(module: str, key: Hashable, compile_code: Callable[[], bytes]) -> int:
    """The address of the code that `module` generates for `key`, a nest of tuples, expressions and plain values."""
    if (module, key) not in _loaded:
        _apart_from_signals(functools.partial(_load, module, key, compile_code))
    return _loaded[module, key][0]


def _apart_from_signals(work: Callable[[], None]) -> None:
    """Wait for `work` on another thread. Inside LLVM, Ctrl-C would be late, or be lost in one of its callbacks."""
    errors: list[BaseException] = []

    def run() -> None:
        try:
            work()
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(POLL_SECONDS)
    if errors:
        raise errors[0]


def _load(module: str, key: Hashable, compile_code: Callable[[], bytes]) -> None:
    with _lock:
        if (module, key) not in _loaded:
            _loaded[module, key] = _link(_cached_code(module, key, compile_code))


def _cached_code(module: str, key: Hashable, compile_code: Callable[[], bytes]) -> bytes:
    name = _digest((_host(), _source_digest(module), _source_digest(f"{__package__}.drivers"), key))
    path = cache_folder() / f"{name}.kernel"

    def header(code: bytes) -> bytes:
        return _FORMAT + hashlib.sha256(name.encode() + code).digest()

    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        code = stored[len(header(b"")) :]
        if stored.startswith(header(code)):
            return code
    code = compile_code()
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_atomically(path, header(code) + code)
        _drop_oldest(path.parent)
    return code


def _drop_oldest(folder: Path) -> None:
    files = list(folder.glob("[0-9a-f]" * 64 + ".kernel"))
    if len(files) > _MOST_FILES:
        for path in sorted(files, key=lambda each: each.stat().st_mtime)[: _MOST_FILES // 2]:
            path.unlink(missing_ok=True)


def _link(code: bytes) -> tuple[int, Any]:
    """The entry's address, and the engine that must outlive its use."""
    bind_maths()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(ENTRY), engine


@functools.cache
def _host() -> tuple[str, str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.check_jit_execution()  # an error now, and not a crash later, where memory may not be made executable
    features = ""
    with contextlib.suppress(RuntimeError):  # not every system reports them
        features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features, llvmlite.__version__


def target_machine() -> Any:
    triple, cpu, features, _ = _host()
    target = llvm.Target.from_triple(triple)
    reloc = "static" if target.name.startswith("x86") else "pic" if target.name.startswith("ppc") else "default"
    return target.create_target_machine(cpu=cpu, features=features, opt=3, reloc=reloc, jit=True)


@functools.cache
def _source_digest(module: str) -> str:
    """A digest of the module and of all of epictrl that it imports, so that edited code is never served stale."""
    sources: dict[str, bytes] = {}
    waiting = [module]
    while waiting:
        stem = _PACKAGE_PARENT.joinpath(*(name := waiting.pop()).split("."))
        path = stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py")
        if name not in sources and path.is_file():
            sources[name] = path.read_bytes()
            for parent, names in re.findall(r"^from (epictrl[\w.]*) import (\([^)]*|.*)", sources[name].decode(), re.M):
                waiting += [parent, *(f"{parent}.{word}" for word in re.findall(r"\b[a-z_]+\b", names))]
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()


def _digest(key: Hashable) -> str:
    """Unlike `hash`, the same in every process."""
    expressions: list[sp.Expr] = []

    def outline(item: Any) -> Any:
        if isinstance(item, sp.Basic):
            expressions.append(item)
            return ...
        return [outline(each) for each in item] if isinstance(item, tuple) else item

    parts = [outline(key)]
    numbers: dict[sp.Expr, int] = {}
    for node in subexpressions(expressions):
        numbers[node] = len(numbers)
        parts.append((type(node).__name__, [numbers[arg] for arg in node.args] or _atom_text(node)))
    parts.append([numbers[expression] for expression in expressions])
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _atom_text(node: sp.Expr) -> str:
    """`srepr` would take seconds over the symbols of a large contact matrix."""
    return f"{node.name} {node.is_real}" if type(node) is sp.Symbol else sp.srepr(node)
