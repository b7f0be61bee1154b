"""What every controller must do. A new kind fails here until it has an example."""

import dataclasses
import functools
import json
import pickle

import numpy as np
import pytest

import epictrl as ec
from epictrl.controllers.base import controller_from_dict, controller_types

PLANT = ec.Plant(
    ["-> S: 1", "S -> I: (0.3 + sigma*dW)*S*I", "I -> R: 0.1*I + u", "S ->: 0.2*S", "I ->: 0.2*I", "R ->: 0.2*R"],
    params={"sigma": 0.05},
    inputs={"u": (0, 0.8)},
    infected=["I"],
    x0={"S": 1.2, "I": 0.6, "R": 0.2},
)
HORIZON = {"t_final": 2}


def remove_a_share(time, state):
    return 0.5 * state["I"]


EXAMPLES = {
    "DirectOptimal": lambda: ec.DirectOptimal.design(PLANT, cost="I + u^2", **HORIZON),
    "Estimated": lambda: ec.Estimated(ec.SampledFeedback(gain=2, period=0.25)),
    "Feedback": lambda: ec.Feedback({"u": "k*I"}, params={"k": 2}, when="abs(I - held(I)) > 0.1"),
    "FuzzySlidingMode": lambda: ec.FuzzySlidingMode.design(PLANT, sector={"S": [0, 5]}, set_point={"I": 0.3}),
    "LQR": lambda: ec.LQR.design(PLANT, period=0.25, set_point={"I": 0.3}),
    "LinearSystem": lambda: ec.LinearSystem({"num": [2, 0.1], "den": [1, 0]}),
    "MPC": lambda: ec.MPC(cost="I + u^2", horizon=2, period=1),
    "PlanFeedback": lambda: ec.PlanFeedback.design(
        PLANT, "I + 5*u^2", **HORIZON, period=0.25, uncertain={"I": (0, 1)}, paths=64
    ),
    "OptimalFeedback": lambda: ec.OptimalFeedback.design(
        PLANT, "I + u^2", period=0.25, tolerance=0.05, paths=100, **HORIZON
    ),
    "PontryaginSweep": lambda: ec.PontryaginSweep.design(PLANT, cost="I + 5*u^2", **HORIZON),
    "Priority": lambda: ec.Priority("u <= k*S", ["u"], params={"k": 0.2}),
    "PythonFeedback": lambda: ec.PythonFeedback(remove_a_share, period=0.25),
    "QuadraticTrigger": lambda: ec.QuadraticTrigger(gain=0.5, threshold=0.5, dwell=0.05),
    "RelativeTrigger": lambda: ec.RelativeTrigger(gain=2, threshold=0.3),
    "SampledFeedback": lambda: ec.SampledFeedback(gain=[[0, 2, 0]], period=0.25),
    "Schedule": lambda: ec.Schedule({"u": [(0, 0.1), (0.77, 2), (1, 0)]}),
    "Tiers": lambda: ec.Tiers("I", [0.3, 0.5], [0.05, 0.2, 0.4], period=0.25, release=0.8, hold=0.5),
}
built = functools.cache(lambda name: EXAMPLES[name]())


@pytest.fixture(params=EXAMPLES)
def controller(request):
    return built(request.param)


def simulate(controller, plant=PLANT, **options):
    return ec.simulate(plant, controller, **{"paths": 3, "seed": 4, "dt": 0.002, **HORIZON, **options})


def test_every_kind_has_an_example_and_a_public_name():
    kinds = {name: kind for name, kind in controller_types().items() if kind.__module__.startswith("epictrl.")}
    assert {name: getattr(ec, name) for name in EXAMPLES} == kinds


def test_is_an_immutable_value(controller):
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(controller, dataclasses.fields(controller)[0].name, None)
    copy = pickle.loads(pickle.dumps(controller))
    assert copy == controller == controller.replace()
    assert hash(copy) == hash(controller)
    assert controller != ec.Schedule({"u": 0})


def test_prints_as_the_call_that_makes_it(controller):
    assert repr(controller).startswith((f"{type(controller).__name__}(", f"{type(controller).__name__}.design("))
    if not isinstance(controller, ec.PythonFeedback):
        again = eval(repr(controller), {name: getattr(ec, name) for name in ec.__all__})  # noqa: S307
        assert simulate(again).states["I"] == pytest.approx(simulate(controller).states["I"], rel=1e-9)


def test_survives_json(controller):
    if isinstance(controller, ec.PythonFeedback):
        pytest.skip("a function has no JSON form")
    again = controller_from_dict(json.loads(json.dumps(controller.to_dict(), allow_nan=False)))
    assert again == controller
    assert simulate(again).metrics.equals(simulate(controller).metrics)


@pytest.mark.parametrize("sigma", [0, 0.05])
def test_metrics_agree_with_the_records(controller, sigma):
    run = simulate(controller, PLANT.with_params(sigma=sigma), times=np.linspace(0, 2, 2001))
    u = run.inputs["u"]
    assert 0 <= u.min() <= u.max() <= 0.8
    assert (run.metrics.effort > 0).all()
    assert run.metrics.effort.to_numpy() == pytest.approx(np.trapezoid(u, run.time), abs=2e-3)
    assert run.metrics.energy.to_numpy() == pytest.approx(np.trapezoid(u**2, run.time), abs=2e-3)
    assert min(each.min() for each in run.states.values()) >= 0
    assert run.metrics.updates.tolist() == [len(times) for times in run.trigger_times]
    for times, held, gap in zip(run.trigger_times, u, run.metrics.min_gap, strict=True):
        if not run.continuous:
            assert times[0] == 0
            assert gap == pytest.approx(np.diff(times).min())
            same_interval = np.diff(np.searchsorted(times, run.time + 1e-9)) == 0
            assert not np.diff(held)[same_interval].any()


def test_a_path_does_not_depend_on_the_others(controller):
    few, more = simulate(controller, paths=2, threads=1), simulate(controller, paths=9, threads=2)
    assert np.array_equal(few.states["I"], more.states["I"][:2])


def test_runs_behind_late_reports_and_uncertain_parameters(controller):
    run = simulate(controller, observation=ec.Observation(delay=0.3, fraction=0.8), uncertain={"sigma": (0, 0.1)})
    assert np.isfinite(run.metrics[["effort", "peak", "final_I"]]).all(axis=None)


def test_a_plant_without_inputs_is_refused(controller):
    with pytest.raises(ec.InputError):
        simulate(controller, ec.Plant(["S -> I: S*I", "I -> R: I"], infected=["I"], x0=[1, 1, 0]))


def test_a_certificate_is_never_certified_without_evidence(controller):
    certificate = controller.certify(PLANT)
    assert certificate.status in ("certified", "refuted", "inconclusive")
    assert certificate.verify() == (certificate.status != "inconclusive")
    assert not dataclasses.replace(certificate, status="certified", evidence={}).verify()
