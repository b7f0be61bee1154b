import copy
import dataclasses

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

from epictrl import InputError, Plant, load_certificate, plants, simulate
from epictrl.controllers.fuzzy import FuzzySlidingMode, takagi_sugeno, witnesses
from epictrl.exact.obstacles import NotProved


@pytest.fixture(scope="module")
def certificate(sirs, sirs_controller):
    return sirs_controller.certify(sirs)


def late_rms(run, name, level):
    return ((run.states[name][:, run.time >= run.time[-1] / 2] - level) ** 2).mean(axis=1) ** 0.5


def test_the_papers_loop_has_an_ultimate_bound_in_its_region(aimed_certificate):
    assert (aimed_certificate.status, aimed_certificate.scope) == ("certified", "region")
    assert aimed_certificate.verify()
    # R is out of reach, and its own noise alone gives it this mean square.
    assert aimed_certificate.values["bound"] > (0.2 * 3296.7551) ** 2 / (0.2 - 0.04)
    assert 0 < aimed_certificate.values["decay_rate"] < 0.08


def test_the_printed_gains_are_certified_above_their_simulated_spread(alert, printed):
    assert 30 < printed.certify(alert).values["spread"]["I"] < 100


def test_the_bound_is_zero_where_the_noise_vanishes_at_the_set_point():
    quiet = plants.AlertSEIR(sigma1=0, sigma2=0, sigma3=0, sigma4=0)
    controller = FuzzySlidingMode.design(quiet, {"S": 400})
    proof = controller.certify(quiet)
    assert proof.values["bound"] == 0
    assert proof.verify()
    run = simulate(quiet, controller, t_final=60)
    square = sum((run.states[name][0] - level) ** 2 for name, level in controller.set_point.items())
    assert (square <= proof.values["overshoot"] * 54 * np.exp(-2 * proof.values["decay_rate"] * run.time)).all()
    more_births = quiet.with_params(A=401)
    end = simulate(more_births, controller, t_final=150).states
    offset = sum((end[name][0, -1] - level) ** 2 for name, level in controller.set_point.items())
    assert 1 < offset < controller.certify(more_births).values["bound"]


@pytest.mark.parametrize("seed", range(6))
def test_bounds_on_linear_loops_exceed_their_exact_variances(seed):
    random = np.random.default_rng(seed)
    A, d = random.normal(size=(2, 2)).round(2), random.normal(size=2).round(2)
    rates = [f"{a}*x + {b}*y + {noise}*dW" for (a, b), noise in zip(A, d, strict=True)]
    plant = Plant(equations={"x": rates[0], "y": rates[1] + " + u"}, inputs=["u"])
    controller = FuzzySlidingMode.design(plant, rho=0)
    B = np.array([[0.0], [1.0]])
    loop = np.block([[A + B @ controller.gain(), -B], [np.zeros((1, 2)), -np.ones((1, 1))]])
    noise = np.append(d, d[1])
    variances = np.diag(solve_continuous_lyapunov(loop, -np.outer(noise, noise)))
    values = controller.certify(plant).values
    assert values["decay_rate"] < -np.linalg.eigvals(loop).real.max()
    for spread, variance in zip(values["spread"].values(), variances, strict=False):
        assert variance**0.5 <= spread <= 3 * variance**0.5


def test_noise_in_the_sliding_variable_can_defeat_a_stable_sliding_motion():
    plant = Plant(equations={"x": "y - x", "y": "u + 3*x*dW"}, inputs=["u"])
    model = takagi_sugeno(plant)
    assert FuzzySlidingMode(model, [0, -0.5], np.eye(2)).certify(plant).status == "inconclusive"
    assert FuzzySlidingMode(model, [0, -5], np.eye(2)).certify(plant).values["bound"] == 0


def test_a_typed_in_sirs_plant_is_certified_above_its_simulation(sirs, sirs_controller, certificate):
    assert any("R = 1000 - S - I" in each for each in certificate.assumptions)
    run = simulate(sirs, sirs_controller, t_final=200, paths=128, method="euler", dt=0.02)
    for name, spread in certificate.values["spread"].items():
        assert spread / 4 < late_rms(run, name, sirs_controller.set_point[name]).mean() < spread


def test_a_four_rule_model_is_designed_certified_and_run():
    plant = plants.LogisticSI(rho=0.1).with_bounds(u=(None, None))
    controller = FuzzySlidingMode.design(plant, {"S": 0.2, "I": 0.1})
    proof = controller.certify(plant)
    assert controller.K.shape == (4, 1, 2)
    assert proof.verify()
    run = simulate(plant, controller, controller.set_point, 60, paths=128, method="euler", dt=0.01)
    assert late_rms(run, "I", controller.set_point["I"]).mean() < proof.values["spread"]["I"] < 0.05


def test_uncertain_parameters_are_covered(sirs, sirs_controller, certificate):
    ranges = {"b": (0.45, 0.55), "w": (0.04, 0.06)}
    robust = sirs_controller.certify(sirs, uncertain=ranges)
    assert robust.verify()
    assert "b may have any value from 0.45 to 0.55." in robust.assumptions
    corners = {"b": np.tile([0.45, 0.45, 0.55, 0.55], 16), "w": np.tile([0.04, 0.06], 32)}
    run = simulate(sirs, sirs_controller, t_final=200, paths=64, method="euler", dt=0.02, uncertain=corners)
    worst = late_rms(run, "S", 400).reshape(16, 4).mean(axis=0).max()
    assert certificate.values["spread"]["S"] < worst < robust.values["spread"]["S"]
    assert sirs_controller.certify(sirs, uncertain={"w": (-1, 0.06)}).status == "inconclusive"
    with pytest.raises(InputError, match="Unknown parameter 'beta'"):
        sirs_controller.certify(sirs, uncertain={"beta": (0, 1)})


def test_removal_only_is_covered_by_the_claim_or_gets_none():
    plant = plants.IsolationSIR(sigma=0.05)
    endemic = FuzzySlidingMode.design(plant, {"S": 0.8})
    proof = endemic.certify(plant)
    assert any("bounds of u are covered" in each for each in proof.assumptions)
    run = simulate(plant, endemic, endemic.set_point, 60, paths=128, method="euler", dt=0.01)
    assert late_rms(run, "I", endemic.set_point["I"]).mean() < proof.values["spread"]["I"]
    assert run.metrics["outside_sector"].mean() < 1e-3
    noisier = plants.IsolationSIR()
    assert "reaches past its range" in endemic.certify(noisier).reason
    low = FuzzySlidingMode.design(noisier, {"S": 1}, set_point={"I": 0.1})
    assert "bounds will often cut" in low.certify(noisier).reason


def test_a_loop_that_diverges_is_not_certified_by_a_bound_wider_than_its_region():
    plant = Plant(equations={"x": "-x + x^2 + u + d"}, params={"d": 0}, inputs={"u": (-0.1, 0.1)})
    controller = FuzzySlidingMode.design(plant, {"x": 0.5}, set_point={"x": 0})
    assert controller.certify(plant).verify()
    # Past d = 0.35, dx/dt is positive whatever the state and the input.
    assert "even if every path left" in controller.certify(plant.with_params(d=1)).reason
    assert controller.certify(plant, uncertain={"d": (-1e200, 1e200)}).status == "inconclusive"


def test_the_region_must_hold_the_set_point_of_unregulated_states_too():
    plant = plants.IsolationSIR()
    controller = FuzzySlidingMode.design(plant, {"S": (0, 5)}, set_point="disease_free")
    idle = controller.replace(K=0 * controller.K)
    assert "S = 5 lies outside the range" in idle.certify(plant, {"S": (0, 0.2)}).reason


def test_the_proof_is_about_the_total_of_the_plants_own_start(sirs, sirs_controller, certificate):
    larger = sirs.with_start({"S": 420, "I": 130, "R": 550})
    proof = sirs_controller.certify(larger)
    assert any("R = 1100 - S - I" in each for each in proof.assumptions)
    run = simulate(larger, sirs_controller, t_final=200, paths=32, method="euler", dt=0.02)
    assert certificate.values["spread"]["S"] < late_rms(run, "S", 400).mean() < proof.values["spread"]["S"]
    assert not dataclasses.replace(certificate, plant=larger).verify()
    assert sirs_controller.certify(sirs.with_start({"S": 420, "I": 130, "R": 950})).status == "inconclusive"


def test_a_start_outside_the_region_is_named(sirs, sirs_controller, certificate):
    far = sirs_controller.certify(sirs.with_start({"S": 990, "I": 10, "R": 0}))
    assert [any("own start of S" in each for each in proof.assumptions) for proof in (far, certificate)] == [
        True,
        False,
    ]


def test_extinction_by_bounded_removal_names_the_bound_that_ends_the_claim():
    plant = plants.IsolationSIR().with_bounds(u=(0, 2))
    proof = FuzzySlidingMode.design(plant, {"S": (0, 5)}, set_point="disease_free").certify(plant)
    assert proof.values["bound"] == 0
    assert any(each.endswith("breaks u <= 2.") for each in proof.assumptions)


def test_a_plant_that_has_no_sector_model_in_the_region_is_inconclusive(sirs, sirs_controller):
    forced = sirs.to_dict()
    forced["flows"][1] = "I -> R: g*I*(1 + sin(t))"
    assert "depends on t" in sirs_controller.certify(Plant(**forced)).reason
    assert "outside the range" in sirs_controller.certify(sirs, {"S": (0, 100)}).reason


def test_a_saved_certificate_verifies(certificate, tmp_path):
    loaded = load_certificate(certificate.save(tmp_path / "proof.json"))
    assert loaded.verify()
    assert loaded.values == certificate.values


def test_an_edited_subject_or_claim_fails(certificate, sirs, sirs_controller):
    edits = [
        {"plant": sirs.with_params(sigma=0.1)},
        {"plant": sirs.with_params(leak=-3)},
        {"plant": sirs.with_bounds(u=(-0.1, 0.1))},
        {"controller": sirs_controller.replace(K=sirs_controller.K / 2)},
        {"controller": sirs_controller.replace(reaching_gain=0.01)},
        {"values": {**certificate.values, "bound": certificate.values["bound"] / 2}},
        {"scope": "global"},
    ]
    assert [dataclasses.replace(certificate, **edit).verify() for edit in edits] == [False] * len(edits)


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (("decay_rate",), 1.0),
        (("decay_rate",), -1.0),
        (("region", "S"), [0, 1000]),
        (("uncertain", "b"), [0.3, 0.7]),
        (("centre", "S"), "401"),
        (("states", "I", "P", 0, 0), -1.0),
        (("states", "I", "Q", 1, 1), 0.999),
        (("states", "I", "theta"), 100.0),
        (("states", "I", "multipliers", 0, "constant"), 0.0),
        (("states", "I", "multipliers", 1, "facts", 1), -1e-30),
    ],
)
def test_edited_evidence_supports_no_claim(certificate, path, value):
    evidence = place = copy.deepcopy(certificate.evidence)
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = value
    with pytest.raises(NotProved):
        certificate.controller.check(dataclasses.replace(certificate, evidence=evidence))


def test_a_solver_that_fails_or_lies_gives_inconclusive(sirs, sirs_controller, monkeypatch):
    def lying(problem, _):
        for variable in problem.variables():
            variable.value = np.eye(variable.shape[0]) if variable.attributes["symmetric"] else np.zeros(variable.shape)
        return True

    for solve in (lambda *_: False, lying):
        monkeypatch.setattr(witnesses, "solve", solve)
        assert sirs_controller.certify(sirs).status == "inconclusive"


def test_a_start_at_which_the_claim_has_already_ended_is_named(sirs, sirs_controller):
    def headline(controller, plant, **options):
        return str(controller.certify(plant, **options)).splitlines()[0].removeprefix("certified (region)")

    bounded, far = sirs.with_bounds(u=(-5, 5)), {"S": 420, "I": 400, "R": 180}
    assert abs(simulate(sirs, sirs_controller, far, t_final=0.1).inputs["u"][0, 0]) > 40
    assert headline(sirs_controller, bounded.with_start({"S": 400, "I": 120, "R": 480})) == ""
    assert headline(sirs_controller, bounded.with_start(far)) == ", but NOT for the plant's own start"
    assert headline(sirs_controller, sirs, uncertain={"b": (0.501, 0.502)}).endswith("own parameter values")

    flows = ["S -> I: 0.5*S*I", "I -> R: (0.2 + 0.1*dW)*I + u"]
    plant = Plant(flows, inputs={"u": (0, None)}, infected=["I"], x0=[0.9, 0.05, 0.05])
    ending = FuzzySlidingMode.design(plant, {"S": (0, 1)}, set_point="disease_free")
    assert headline(ending, plant) == ""
    assert headline(ending, plant.with_start([0.9, 0.1, 0])).endswith("own start")
