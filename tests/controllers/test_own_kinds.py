"""A user's own subclass of `Controller`: in files, redefined, and under the name of a built-in."""

import dataclasses

import pytest
import sympy as sp

import epictrl as ec
from epictrl.controllers import base

PLANT = ec.Plant(["S -> I: 0.3*S*I", "I -> R: 0.1*I + u*I"], inputs={"u": (0, 1)}, infected=["I"], x0=[0.9, 0.1, 0])
STUDY = """
[plant]
flows = ["I ->: u*I"]
inputs = {{ u = [0, 1] }}
infected = ["I"]
x0 = [1]
[simulation]
t_final = 1
[controllers.mine]
type = "{}"
gain = 0.5
period = 1
"""


@pytest.fixture(autouse=True)
def forget_own_kinds(monkeypatch):
    monkeypatch.setattr(base, "_OWN", {})


def define(name, **methods):
    """A kind with the fields of `SampledFeedback`, whose input is constant."""
    methods |= {"law": lambda self, plant: ec.Law(output={"u": sp.Float(self.gain)}), "__module__": __name__}
    options = {"frozen": True, "eq": False, "repr": False}
    return dataclasses.make_dataclass(name, ["gain", "period"], bases=(ec.Controller,), namespace=methods, **options)


def named_in_a_study(name, folder):
    (folder / "study.toml").write_text(STUDY.format(name))
    return ec.load_study(folder / "study.toml").scenario.strategies["mine"]


def test_files_name_the_latest_definition_of_an_own_kind(tmp_path):
    path = define("Steady")(0.5, 1).certify(PLANT).save(tmp_path / "steady.json")
    latest = define("Steady")
    assert type(ec.load_certificate(path).controller) is latest
    assert type(named_in_a_study("Steady", tmp_path)) is latest


def test_a_built_ins_name_stays_with_the_built_in(tmp_path):
    built_in = ec.SampledFeedback(0.5, 1)
    own = define("SampledFeedback")(0.5, 1)
    assert type(named_in_a_study("SampledFeedback", tmp_path)) is ec.SampledFeedback
    assert type(base.controller_from_dict(built_in.to_dict())) is ec.SampledFeedback
    assert own != built_in
    assert len({own, built_in}) == 2
    assert type(ec.load_certificate(own.certify(PLANT).save(tmp_path / "own.json")).controller) is type(own)


def test_a_namesake_is_compared_as_itself():
    strategies = {"built in": ec.SampledFeedback(0.5, 1), "own": define("SampledFeedback")(0.5, 1)}
    effort = ec.compare(PLANT, strategies, t_final=2).table["effort"].tolist()
    assert effort == pytest.approx(
        [ec.simulate(PLANT, each, t_final=2).metrics.effort[0] for each in strategies.values()], rel=1e-4
    )
    assert effort[0] < effort[1] == pytest.approx(0.5 * 2)


def test_an_own_design_is_not_run_by_the_check():
    calls = []

    def design(cls, plant, gain):
        calls.append(gain)
        return cls(gain, 1)

    planned = ec.Design(define("LQR", design=classmethod(design)), gain=0.25)
    planned.check(PLANT)
    assert calls == []
    assert planned.build(PLANT).gain == 0.25
    assert planned.to_dict()["type"] == "own.LQR.design"


def test_every_public_kind_is_listed_as_built_in():
    public = {name: getattr(ec, name) for name in ec.__all__}
    kinds = {name for name, each in public.items() if isinstance(each, type) and issubclass(each, ec.Controller)}
    assert kinds - {"Controller"} == set(base.BUILT_IN)
    assert [name for name in base.BUILT_IN if base.type_name(public[name]) != name] == []
