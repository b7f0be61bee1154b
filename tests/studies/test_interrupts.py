"""Ctrl-C at the worst moments. How long it takes is measured in benchmarks/interrupt.py."""

import contextlib
import signal
import subprocess
import sys
from concurrent.futures import Executor, Future

import pytest

import epictrl as ec
from epictrl.studies.execution import tasks

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")

COMMAND = """
import ctypes, hashlib, os, signal, sys, threading, time
import epictrl.cli.run

def swallowed_by_a_callback():
    ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()
    time.sleep(1000)

def held_back_by_native_code():
    threading.Timer(0.05, os.kill, [os.getpid(), signal.SIGINT]).start()
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)

def turned_into_another_error():
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        raise RuntimeError("initialisation failed") from None

signal.signal(signal.SIGINT, signal.default_int_handler)
epictrl.cli.run.run = lambda args: globals()[args.study.name]()
sys.exit(epictrl.cli.main())
"""


@pytest.mark.parametrize("fate", ["swallowed_by_a_callback", "held_back_by_native_code", "turned_into_another_error"])
def test_the_command_stops_with_one_line_whatever_becomes_of_the_interrupt(fate):
    done = subprocess.run([sys.executable, "-c", COMMAND, "run", fate], capture_output=True, text=True, timeout=60)
    assert done.returncode == 130
    assert done.stderr == "Interrupted. What was finished is kept. Run the study again to resume.\n"


@pytest.fixture
def ctrl_c():
    """A background job ignores it."""
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, usual) is signal.default_int_handler


@pytest.fixture
def swallowed_in_each_run(monkeypatch, ctrl_c):
    """As a solver does that gives up on Ctrl-C, and returns what it has."""
    score = tasks.score_case

    def swallow(*arguments, **options):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return score(*arguments, **options)

    monkeypatch.setattr(tasks, "score_case", swallow)


def test_work_that_swallowed_an_interrupt_stops_the_study_and_is_not_stored(
    write_study, tmp_path, swallowed_in_each_run, no_report
):
    with pytest.raises(KeyboardInterrupt):
        ec.load_study(write_study()).run(tmp_path / "out")
    assert not list(tmp_path.glob("out/.store/rows/*"))


def test_an_interrupt_swallowed_between_tasks_stops_the_next(write_study, ctrl_c, simulated):
    def swallow(*_):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        ec.load_study(write_study()).run(progress=swallow)
    assert not simulated


def test_it_stops_tuning_too(sir, swallowed_in_each_run):
    with pytest.raises(KeyboardInterrupt):
        ec.tune(sir, ec.SampledFeedback(1, 0.25), {"gain": (1, 2)}, "effort", t_final=1, dt=0.02, evaluations=20)


def test_an_interrupt_that_an_executor_swallows_stops_the_study(write_study, ctrl_c):
    class Stalled(Executor):
        def submit(self, *_):
            with contextlib.suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
            if futures:
                pytest.fail("The study went on.")
            futures.append(Future())
            return futures[-1]

    futures = []
    with pytest.raises(KeyboardInterrupt):
        ec.load_study(write_study()).run(executor=Stalled())
    assert futures[0].cancelled()
