import copy
import dataclasses
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

from epictrl import LQR, Controller, InputError, Observation, Plant, certify, load_certificate, plants, simulate
from epictrl.certificates.claims import Range
from epictrl.certificates.search.provers.set_point import spreads
from epictrl.controllers.fuzzy import FuzzySlidingMode, takagi_sugeno
from epictrl.exact.obstacles import NotProved
from epictrl.model import symbol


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
    assert certificate.facts.coverage.totals == (Range("S + I + R", 1000, 1000),)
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
    assert Range("b", 0.45, 0.55) in robust.facts.coverage.parameters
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
    assert proof.facts.coverage.commands == ()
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
    assert proof.facts.coverage.totals == (Range("S + I + R", 1100, 1100),)
    run = simulate(larger, sirs_controller, t_final=200, paths=32, method="euler", dt=0.02)
    assert certificate.values["spread"]["S"] < late_rms(run, "S", 400).mean() < proof.values["spread"]["S"]
    assert not dataclasses.replace(certificate, plant=larger).verify()
    assert sirs_controller.certify(sirs.with_start({"S": 420, "I": 130, "R": 950})).status == "inconclusive"


def test_a_start_outside_the_region_is_named(sirs, sirs_controller, certificate):
    far = sirs_controller.certify(sirs.with_start({"S": 990, "I": 10, "R": 0}))
    assert [proof.facts.coverage.omissions[0].why for proof in (far, certificate)] == ["outside", "risk"]


def test_extinction_by_bounded_removal_names_the_bound_that_ends_the_claim():
    plant = plants.IsolationSIR().with_bounds(u=(0, 2))
    proof = FuzzySlidingMode.design(plant, {"S": (0, 5)}, set_point="disease_free").certify(plant)
    assert proof.values["bound"] == 0
    assert proof.facts.coverage.commands == (Range("u", None, 2),)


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
        (("proof", "rate"), 1.0),
        (("proof", "rate"), -1.0),
        (("setting", "region"), {"S": [0, 1000]}),
        (("setting", "region"), {"S": [1e300, None]}),
        (("setting", "uncertain"), {"b": [0.3, 0.7]}),
        (("proof", "centre", "S"), "401"),
        (("proof", "centre", "S"), "1/0"),
        (("proof", "centre", "Q"), "1"),
        (("proof", "passed"), []),
        (("proof", "states"), {}),
        (("proof", "states", "I", "P"), [[1.0], [1.0, 2.0]]),
        (("proof", "states", "I", "P", 0, 0), -1.0),
        (("proof", "states", "I", "Q", 1, 1), 0.999),
        (("proof", "states", "I", "theta"), 100.0),
        (("proof", "states", "I", "multipliers"), []),
        (("proof", "states", "I", "multipliers", 0, "link"), []),
        (("proof", "states", "I", "multipliers", 0, "constant"), 0.0),
        (("proof", "states", "I", "multipliers", 1, "facts", 1), -1e-30),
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
        monkeypatch.setattr(spreads, "solve", solve)
        assert sirs_controller.certify(sirs).status == "inconclusive"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Wrapped(Controller):
    inner: FuzzySlidingMode
    change: object = None

    def law(self, plant):
        law = self.inner.law(plant)
        return dataclasses.replace(law, **self.change(law)) if self.change else law


def test_a_controller_of_ones_own_gets_the_proof_of_its_law(sirs, sirs_controller, certificate):
    assert certify(sirs, _Wrapped(sirs_controller)).values == certificate.values


@pytest.mark.parametrize(
    "change",
    [
        lambda law: {"output": {"u": 2 * law.output["u"]}},
        lambda law: {"params": {name: 2 * value for name, value in law.params.items()}},
        lambda law: {"params": {**law.params, symbol("I"): 0.0}},
        lambda law: {"definitions": {name: -value for name, value in law.definitions.items()}},
        lambda law: {"integrators": {name: (0, rate) for name, (_, rate) in law.integrators.items()}},
        lambda law: {"period": 1.0},
        lambda law: {"mode": dataclasses.replace(law.mode, K=2 * law.mode.K)},
    ],
)
def test_an_altered_law_does_not(sirs, sirs_controller, change):
    assert "altered" in certify(sirs, _Wrapped(sirs_controller, change)).reason


def test_late_reports_and_demographic_noise_get_a_reason(sirs, sirs_controller):
    assert "late, partial or noisy" in sirs_controller.certify(sirs, observation=Observation(delay=1)).reason
    assert "demographic noise" in sirs_controller.certify(Plant(**sirs.to_dict(), demographic_noise=True)).reason


def test_the_claim_leads_with_the_spread_of_the_infected(aimed_certificate):
    claim, values = aimed_certificate.claim, aimed_certificate.values
    assert list(values)[:3] == ["spread", "exit_risk", "bound"]
    assert list(values["spread"]) == ["E", "I", "S", "R"]
    assert values["spread"]["I"] < 12.85
    places = [claim.index(f"{figure:.7g}") for figure in (values["spread"]["I"], values["exit_risk"], values["bound"])]
    assert places == sorted(places)
    assert aimed_certificate.covers_start and aimed_certificate.headline.endswith("up to t = 30")


@pytest.mark.parametrize("solved", [1 + 2e-16, 1 - 2e-16])
def test_a_set_point_on_the_sectors_edge_is_not_lost_to_rounding(solved):
    flows = ["-> S: 0.1", "S -> I: 0.5*S*I", "I ->: 0.3*I + u", "S ->: 0.1*S"]
    plant = Plant(flows, inputs={"u": (0, None)}, infected=["I"], x0=[0.9, 0.1])
    controller = FuzzySlidingMode.design(plant, {"S": (0, 1)}, set_point={"S": solved, "I": 0}, states=["I"])
    assert controller.certify(plant).covers_start
    stored = dataclasses.replace(controller.model, set_point={"S": solved, "I": 0})
    assert controller.replace(model=stored).certify(plant).covers_start
    with pytest.raises(InputError, match="must hold its set point"):
        FuzzySlidingMode.design(plant, {"S": (0, 0.999999)}, set_point="disease_free")


def test_verifying_imports_no_solver_compiler_or_search(tmp_path):
    plant = Plant(equations={"x": "x + u"}, inputs=["u"])
    stored = Path(__file__).parents[1] / "stored" / "format-1" / "certificates"
    paths = [path for path in stored.glob("*.json") if path.stem != "plan"]
    paths.append(LQR.design(plant, set_point={"x": 0}).certify(plant).save(tmp_path / "lqr.json"))
    program = (
        "import sys, epictrl as ec; print(sum(ec.load_certificate(path).verify() for path in sys.argv[1:]));"
        "print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", program, *paths], capture_output=True, text=True, check=True)
    verified, *modules = done.stdout.split()
    unwanted = {"cvxpy", "clarabel", "scs", "numba", "llvmlite"}
    unwanted |= {"epictrl.native", "epictrl.simulation", "epictrl.certificates.search"}
    assert int(verified) > 20
    assert unwanted.intersection(modules) == set()
