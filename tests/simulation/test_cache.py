import os
import signal
import subprocess
import sys
import threading

import pytest

import epictrl as ec
from epictrl.native import cache, compiler
from epictrl.simulation.kernel import phases

SCRIPT = """
import sys
from epictrl.simulation.randomness import normals
print(normals(seed=0, paths=3, number=0, stream=0).size, "numba" in sys.modules)
"""
COMPILED, LOADED = "3 True", "3 False"


def start(folder, **variables):
    environment = {**os.environ, "EPICTRL_CACHE_DIR": str(folder), **variables}
    return subprocess.Popen([sys.executable, "-c", SCRIPT], env=environment, stdout=subprocess.PIPE, text=True)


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
