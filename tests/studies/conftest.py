import contextlib
import functools
import importlib
import io
from types import SimpleNamespace

import pytest

import epictrl as ec
from epictrl.cli import main

STUDY = """\
title = "Isolation"

[plant]
model = "IsolationSIR"
params = { sigma = 0.15 }

[simulation]
x0 = { S = 1.2, I = 0.6, R = 0.2 }
t_final = 4
paths = 40
seed = 1
dt = 0.02

[controllers.none]
type = "none"

[controllers.sampled]
type = "SampledFeedback"
gain = 1.6667
period = 0.25

[compare]
certify = false
"""


@pytest.fixture(scope="session")
def study_text():
    return STUDY


@pytest.fixture
def write_study(tmp_path):
    """Save the study above with some text replaced, and more appended."""

    def write(more="", replace=None):
        text = STUDY
        for old, new in (replace or {}).items():
            assert old in text
            text = text.replace(old, new)
        path = tmp_path / "study.toml"
        path.write_text(text + more, encoding="utf-8")
        return path

    return write


@pytest.fixture(scope="session")
def command():
    def run(*words):
        out, err = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            status = main([str(word) for word in words])
        return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue())

    return run


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes most of a small study's time."""
    monkeypatch.setattr("epictrl.studies.report.publish._write_report", lambda *_: None)


@pytest.fixture
def simulated(monkeypatch):
    """The controllers that are simulated from now on, in order."""
    for module in (
        "certificates.stress",
        "data.fitting.drift.prediction",
    ):  # if imported meanwhile, they would keep the stand-in
        importlib.import_module(f"epictrl.{module}")
    calls, simulate = [], ec.simulate

    @functools.wraps(simulate)
    def counted(plant, controller, **settings):
        calls.append(controller)
        return simulate(plant, controller, **settings)

    monkeypatch.setattr("epictrl.simulation.simulate", counted)
    return calls


@pytest.fixture(scope="session")
def sir():
    return ec.plants.IsolationSIR()


@pytest.fixture(scope="session")
def decay():
    """Geometric Brownian motion: under u = k I the mean of I is exp((a - k) t)."""
    equations = {"I": "a*I - u + sigma*I*dW"}
    params = {"a": 0.2, "sigma": 0.3}
    options = {"infected": ["I"], "x0": {"I": 1}, "new_infections": {"I": "a*I"}}
    return ec.Plant(equations=equations, params=params, inputs=["u"], **options)
