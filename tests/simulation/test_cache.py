import os
import signal
import subprocess
import sys
import threading

import pytest

import epictrl as ec
from epictrl.model.evaluation import SMOOTH
from epictrl.native import cache, compiler, maths
from epictrl.simulation.kernel import phases

SCRIPT = """
import sys
from epictrl.simulation.randomness import normals
print(normals(seed=0, paths=3, index=0, stream=0).size, "numba" in sys.modules)
"""
COMPILED, LOADED = "3 True", "3 False"


def start(folder, script=SCRIPT, **variables):
    environment = {**os.environ, "EPICTRL_CACHE_DIR": str(folder), **variables}
    return subprocess.Popen([sys.executable, "-c", script], env=environment, stdout=subprocess.PIPE, text=True)


def output(process):
    return process.communicate()[0].strip()


def test_processes_share_the_cache_and_mend_a_damaged_file(tmp_path):
    assert {output(process) for process in [start(tmp_path), start(tmp_path)]} <= {COMPILED, LOADED}
    (stored,) = tmp_path.iterdir()
    damaged = bytearray(stored.read_bytes())
    damaged[200] ^= 1
    stored.write_bytes(damaged)
    assert output(start(tmp_path, NUMBA_DISABLE_JIT="1")) == COMPILED
    assert output(start(tmp_path)) == LOADED


def test_a_cache_that_cannot_be_written_falls_back_to_memory(tmp_path, monkeypatch):
    ec.simulate(ec.Plant(equations={"x": "1"}), x0=[0], t_final=1)
    (tmp_path / "file").touch()
    monkeypatch.setenv("EPICTRL_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert round(ec.simulate(ec.Plant(equations={"x": "12.75"}), x0=[0], t_final=2).mean["x"][-1], 9) == 25.5


def test_other_numbers_need_no_new_kernel(tmp_path, monkeypatch):
    ec.simulate(ec.plants.IsolationSIR(), ec.SampledFeedback(gain=1, period=0.1), t_final=1)
    monkeypatch.setenv("EPICTRL_CACHE_DIR", str(tmp_path))
    monkeypatch.delattr(phases, "kernel_code")
    plant = ec.plants.IsolationSIR(beta=0.2, sigma=0.3).with_bounds(u=(0, 0.25))
    run = ec.simulate(plant, ec.SampledFeedback(gain=2, period=0.3), t_final=2, paths=3)
    assert run.inputs["u"].max() == 0.25


def test_ctrl_c_does_not_wait_for_the_compiler(tmp_path, monkeypatch, request):
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, usual))
    monkeypatch.setenv("EPICTRL_CACHE_DIR", str(tmp_path))
    released, finished = threading.Event(), []

    def compile_code():
        signal.raise_signal(signal.SIGINT)
        released.wait(30)
        finished.append(compiler.function_code(lambda emitter, x, p, out: None))
        return finished[0]

    with pytest.raises(KeyboardInterrupt):
        cache.address_of("epictrl.simulation.layout", "interrupted", compile_code)
    assert not finished
    released.set()
    assert cache.address_of("epictrl.simulation.layout", "interrupted", compile_code)
    assert len(finished) == 1


FORK = """
import os, signal, threading, time
from epictrl.model import symbol
from epictrl.native import cache, compile_expressions, compiler

def slowly():
    started.set()
    time.sleep(0.3)
    return compiler.function_code(lambda emitter, x, p, out: None)

started, x = threading.Event(), symbol("x")
threading.Thread(target=cache.address_of, args=("epictrl.simulation.layout", "slow", slowly)).start()
started.wait()
if not (child := os.fork()):
    signal.alarm(60)
    print(compile_expressions([x**3 + 1], [x])([2.0])[0], flush=True)
    os._exit(0)
os.waitpid(child, 0)
print(compile_expressions([x + 1], [x])([2.0])[0])
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
def test_a_child_that_is_forked_while_another_thread_compiles_can_compile(tmp_path):
    assert output(start(tmp_path, FORK)).split() == ["9.0", "3.0"]


WINDOWS = """
import ctypes, sys, types
import llvmlite.binding as llvm, sympy
from epictrl.model import symbol
from epictrl.native import compile_expressions, maths

def function(value):
    return ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(lambda _: value)

another, pythons, x = function(1.0), function(2.0), symbol("x")
llvm.add_symbol("exp", ctypes.cast(another, ctypes.c_void_p).value)
library = types.SimpleNamespace(**dict.fromkeys(maths.FUNCTIONS, pythons))
maths.sys = types.SimpleNamespace(platform="win32")
maths.ctypes = types.SimpleNamespace(**vars(ctypes) | {"CDLL": {"ucrtbase": library}.get})
print(compile_expressions([sympy.exp(x)], [x])([0.5])[0])
"""


def test_on_windows_fresh_and_cached_kernels_take_pythons_own_maths(tmp_path):
    assert [output(start(tmp_path, WINDOWS)) for _ in ("fresh", "cached")] == ["2.0", "2.0"]


def test_every_function_that_a_kernel_calls_is_bound():
    assert {*SMOOTH.values(), "pow"} <= set(maths.FUNCTIONS)
