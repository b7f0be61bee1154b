"""Ctrl-C ends a solve as a KeyboardInterrupt."""

import signal

import casadi as ca
import pytest

import epictrl as ec
from epictrl.controllers.optimal import system


@pytest.fixture
def ctrl_c_inside_ipopt(monkeypatch):
    """Sends one SIGINT, a millisecond into the first solve."""
    build, delays = ca.nlpsol, [1e-3]

    class Solver:
        def __init__(self, *arguments):
            self.solver = build(*arguments)

        def __getattr__(self, name):
            return getattr(self.solver, name)

        def __call__(self, **arguments):
            if delays:
                signal.setitimer(signal.ITIMER_REAL, delays.pop())
            return self.solver(**arguments)

    monkeypatch.setattr(ca, "nlpsol", Solver)
    handlers = {
        signal.SIGALRM: lambda *_: signal.raise_signal(signal.SIGINT),
        signal.SIGINT: signal.default_int_handler,
    }
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    yield
    signal.setitimer(signal.ITIMER_REAL, 0)
    for number, handler in before.items():
        signal.signal(number, handler)


def test_collocation_stops(sir, ctrl_c_inside_ipopt):
    with pytest.raises(KeyboardInterrupt):
        ec.DirectOptimal.design(sir(), "u", t_final=100, constraints=["I <= 0.1"], period=10)


def test_mpc_stops_inside_its_fallback(sir, ctrl_c_inside_ipopt):
    with pytest.raises(KeyboardInterrupt):
        ec.simulate(sir(), ec.MPC("incidence", budgets={"u": 10}, horizon=100, period=0.5), t_final=2)


def test_a_descent_that_pauses_for_python_goes_on_as_if_it_had_not(sir, lockdown, monkeypatch):
    monkeypatch.setattr(system, "_WORK_AT_A_STRETCH", 0)
    paused = ec.PontryaginSweep.design(sir(), cost="incidence", t_final=100, budgets={"u": 10})
    assert paused.history["cost"].tolist() == lockdown.history["cost"].tolist()
