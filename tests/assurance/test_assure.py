"""`assure` on loops whose risk is known exactly, and its files."""

import json
import math
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import epictrl as ec
from epictrl.cli import main

# log I is a Brownian motion, so by reflection I passes e^b by t = 1 with chance 2 P(N > b).
WANDERING = ec.Plant(equations={"I": "0.5*I - u + I*dW"}, inputs=["u"], infected=["I"], x0={"I": 1})
# H(t) = exp(-t) - exp(-2 t) peaks at 1/4.
WARD = ec.Plant(["I -> H: I", "H ->: 2*H", "I ->: u"], inputs={"u": (0, None)}, infected=["I"], x0={"I": 1, "H": 0})
# I(1) = e^a.
GROWTH = ec.Plant(equations={"I": "a*I"}, params={"a": 0}, infected=["I"], x0={"I": 1})


def level_passed_with(chance):
    return math.exp(stats.norm.isf(chance / 2))


def test_it_is_wrong_no_more_often_than_its_confidence_allows():
    options = {"capacity": level_passed_with(0.2), "risk": 0.2, "confidence": 0.8, "paths": 4000, "dt": 0.02}
    found = [ec.assure(WANDERING, t_final=1, seed=seed, threads=1, **options) for seed in range(60)]
    assert sum(each.status != "undecided" for each in found) <= 12
    assert sum(each.risk_high < 0.2 for each in found) <= 12
    assert sum(each.risk_low > 0.2 for each in found) <= 12
    # The values at the steps alone would give 0.173.
    assert np.mean([each.risk for each in found]) == pytest.approx(0.2, abs=0.005)


@pytest.mark.parametrize(("chance", "status"), [(0.02, "passed"), (0.1, "failed")])
def test_it_decides_a_clear_case_early_and_claims_no_proof(chance, status):
    found = ec.assure(WANDERING, t_final=1, capacity={"I": level_passed_with(chance)})
    assert found.status == status
    assert found.risk_low < chance < found.risk_high
    assert found.paths < 4000
    assert not any(word in f"{found} {found!r} {found.to_json()}" for word in ("certif", "prove", "proof"))


def test_too_few_paths_leave_it_undecided():
    found = ec.assure(WANDERING, t_final=1, capacity=1e6, paths=50)
    assert (found.status, found.paths, found.risk) == ("undecided", 50, 0)
    assert "at least 126 paths" in found.claim


def test_its_noise_is_its_own():
    options = {"t_final": 1, "paths": 1, "dt": 0.02}
    for seed in range(3):
        seen = float(ec.simulate(WANDERING, seed=seed, **options).metrics["final_I"][0])
        assert ec.assure(WANDERING, require=f"abs(final_I - {seen!r}) > 1e-6", seed=seed, **options).risk == 0


@pytest.mark.parametrize(("limit", "status"), [(0.25001, "passed"), (0.24999, "failed")])
def test_one_run_decides_without_randomness_and_finds_a_peak_between_the_records(limit, status):
    found = ec.assure(WARD, t_final=50, capacity={"H": limit, "I": 1}, times=[0, 50])
    assert (found.status, found.paths, found.risk_high) == (status, 1, status == "failed")


def test_half_the_step_can_leave_it_undecided():
    # Euler's steps of 1/2 reach 2.25, and those of 1/4 reach 2.44, at the very end.
    found = ec.assure(GROWTH.with_params(a=1), t_final=1, capacity=2.3, method="euler", dt=0.5)
    assert (found.status, found.risk, found.risk_high) == ("undecided", 0, 1)
    assert "opposite answer" in found.claim


def test_whole_people_pass_a_limit_as_in_the_gamblers_ruin():
    flows = ["-> I: 1.5*I*(I < 6)", "I ->: I"]
    plant = ec.Plant(flows, infected=["I"], x0={"I": 1}, demographic_noise=True)
    exact = (1 - 2 / 3) / (1 - (2 / 3) ** 3)  # of reaching 3 before 0; that of reaching 2 is 0.6
    found = ec.assure(plant, t_final=8, capacity=2, risk=exact, paths=4000, dt=0.005)
    assert found.risk_low < exact < found.risk_high < 0.52


def test_requirements_and_a_metric_that_a_path_lacks():
    options = {"t_final": 20, "integrals": {"beds": "H"}}
    assert ec.assure(WARD, require=["0.49 < beds < 0.51", "extinction_time <= 14"], **options).status == "passed"
    assert ec.assure(WARD, t_final=5, require="extinction_time <= 14").status == "failed"


class Joint:
    """As a fit is: a source of draws that is not data."""

    uncertain_names = ("a",)

    def from_normals(self, z):
        return {"a": z[:, 0]}


@pytest.mark.parametrize(
    ("uncertain", "exact"),
    [
        ({"a": stats.norm(0, scale=1)}, stats.norm.sf(1)),
        ({"a": (0, 1.25)}, 0.2),
        ({"a": np.array([0, 0, 0, 2.0])}, 0.25),
        (Joint(), stats.norm.sf(1)),
    ],
)
def test_uncertain_values_of_every_kind_are_assured_saved_and_run_again(uncertain, exact, tmp_path):
    found = ec.assure(GROWTH, t_final=1, capacity=math.e, risk=0.4, uncertain=uncertain, dt=0.1)
    assert found.status == "passed"
    assert found.risk_low < exact < found.risk_high
    assert "averaged over the uncertain values" in found.claim
    loaded = ec.load_assurance(found.save(tmp_path / "a.json"))
    assert loaded.verify()
    assert loaded.to_json() == found.to_json()


def test_a_function_is_assured_but_not_saved(tmp_path):
    steady = ec.assure(WARD, ec.PythonFeedback(lambda t, x: x["I"], period=0.5), t_final=2, capacity={"H": 0.25})
    assert (steady.status, steady.paths) == ("passed", 1)
    assert "showed no randomness" in steady.claim
    with pytest.raises(ec.InputError, match="holds code"):
        steady.save(tmp_path / "a.json")
    assert not any(tmp_path.iterdir())

    rng = np.random.default_rng(0)
    tossing = ec.PythonFeedback(lambda t, x: 0.1 * (rng.random(len(x["I"])) < 0.5), period=2)
    found = ec.assure(WARD, tossing, t_final=2, require="effort < 0.1")
    assert found.status == "failed"
    assert found.risk_low < 0.5 < found.risk_high


@pytest.mark.parametrize("uncertain", [None, {"H": (0, 0.1)}], ids=["a steady plant", "a random plant"])
def test_one_toss_for_all_paths_is_not_counted_as_many(uncertain):
    rng = np.random.default_rng(1)
    tossing = ec.PythonFeedback(lambda t, x: 0.1 * (rng.random() < 0.5), period=2)
    found = ec.assure(WARD, tossing, t_final=2, require="effort < 0.1", uncertain=uncertain, dt=0.1)
    assert found.status == "failed"
    assert found.risk_low < 0.5 < found.risk_high < 1


def test_no_two_paths_share_their_draws_in_any_batch_or_at_half_the_step():
    found = ec.assure(GROWTH, t_final=1, capacity=math.e, risk=0.185, uncertain=Joint(), dt=0.1)
    first, halved = found.outcome.tallies
    assert min(first.paths, halved.paths) > 1024
    assert len(np.unique(found.outcome.draws["a"])) == first.paths + halved.paths


@pytest.mark.parametrize("seen", [ec.Observation(noise=0.1, period=0.02), ec.Observation(delay=0.02)])
def test_steps_that_reports_cut_short_are_the_ones_that_are_halved_and_corrected(seen):
    options = {"capacity": level_passed_with(0.2), "risk": 0.25, "dt": 0.2, "observation": seen}
    found = ec.assure(WANDERING, ec.Feedback({"u": "1e-9*I"}), t_final=1, **options)
    assert found.status == "passed"
    assert found.risk_low < 0.2 < found.risk_high


@pytest.fixture(scope="module")
def saved():
    rule, seen = ec.Tiers("I", [2], [0, 3], period=0.1), ec.Observation(delay=0.1)
    return ec.assure(WANDERING, rule, t_final=1, capacity=10, observation=seen, x0={"I": 0.9}, seed=2**64 - 1).to_json()


@pytest.mark.parametrize(
    ("edit", "code", "words"),
    [
        (lambda file: None, 0, "reproduced by simulation, for Tiers"),
        (lambda file: file.update(risk_high=1e-6), 1, "risk_high is stored as"),
        (lambda file: file["asked"].update(capacity={"I": 2}), 1, "gives 'failed'"),
        (lambda file: file.update(remark="safe"), 2, "unknown field `remark`"),
        (lambda file: file["asked"].update(margin=1), 2, "unknown field `margin`"),
        (lambda file: file["plant"].update(margin=1), 2, "margin"),
        (lambda file: file.update(version=2), 2, "Update epictrl"),
        (lambda file: file["asked"].update(capacity={}), 2, "neither a capacity"),
    ],
)
def test_verify_runs_it_again(saved, edit, code, words, tmp_path, capsys):
    file = json.loads(saved)
    edit(file)
    (tmp_path / "a.json").write_text(json.dumps(file))
    assert main(["verify", str(tmp_path / "a.json")]) == code
    assert words in "".join(capsys.readouterr())


def test_verifying_a_certificate_imports_no_simulator(tmp_path):
    path = ec.certify(ec.plants.IsolationSIR(sigma=0), ec.SampledFeedback(2, 0.25), tau_star=False).save(tmp_path / "c")
    code = "import sys, epictrl.controllers.tiers; from epictrl.cli import main; assert not main(sys.argv[1:]); "
    code += "assert 'epictrl.simulation' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code, "verify", path], capture_output=True).returncode == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "nothing to assure"),
        ({"capacity": {"h": 1}}, "Did you mean 'H'"),
        ({"capacity": {"H > 0.1": 1}}, "is a condition"),
        ({"require": ["H <= 1"]}, "limit a state with capacity"),
        ({"require": ["cases"]}, "must compare"),
        ({"capacity": 1, "risk": 5}, "5% is 0.05"),
        ({"capacity": 1, "confidence": 99}, "between 0 and 1"),
        ({"capacity": 1, "path": 10}, "Did you mean 'paths'"),
        ({"capacity": 1, "paths": 0}, "paths must be"),
    ],
)
def test_mistakes_are_named(arguments, words):
    with pytest.raises(ec.InputError, match=words):
        ec.assure(WARD, t_final=1, **arguments)
