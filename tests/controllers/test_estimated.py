import numpy as np
import pytest
from scipy import linalg

import epictrl as ec
from epictrl.controllers.base import controller_from_dict

IDLE = ec.Feedback({"u": "0"}, period=1)


def kalman_filter(A, G, start, variance, reports, lag, error):
    """The conditional mean and variance at each whole time, where report k is of the first state at k - lag."""
    n = len(A)
    blocks = linalg.expm(np.block([[-A, G @ G.T], [np.zeros((n, n)), A.T]]))
    step = blocks[n:, n:].T
    noise = step @ blocks[:n, n:]

    def predicted(mean, cov):
        return step @ mean, step @ cov @ step.T + noise

    mean, cov, found = start, variance, []
    for k, report in enumerate(reports):
        if k > lag:
            mean, cov = predicted(mean, cov)
        if k >= lag:
            gain = cov[:, 0] / (cov[0, 0] + error**2)
            mean, cov = mean + gain * (report - mean[0]), cov - np.outer(gain, cov[0])
        today = mean, cov
        for _ in range(min(k, lag)):
            today = predicted(*today)
        found.append((today[0], np.diag(today[1])))
    return np.array(found)


@pytest.mark.parametrize("lag", [0, 3])
def test_on_a_linear_plant_it_is_the_kalman_filter(lag):
    plant = ec.Plant(equations={"x": "v + u", "v": "-0.5*x - 0.3*v + 0.4*dW"}, inputs=["u"], x0=[1, 0])
    reports = ec.Observation(streams={"y": ec.Stream("x", delay=lag, error=0.2)})
    law = ec.Estimated(IDLE, spread={"x": 0.5, "v": 0.1})
    run = ec.simulate(plant, law, times=range(16), dt=0.002, paths=2, observation=reports)
    A, G = np.array([[0, 1], [-0.5, -0.3]]), np.array([[0], [0.4]])
    exact = kalman_filter(A, G, np.array([1.0, 0]), np.diag([0.25, 0.01]), run.signals["y"][1], lag, 0.2)
    for k, name in enumerate("xv"):
        assert run.signals[f"{name}_estimate"][1] == pytest.approx(exact[:, 0, k], abs=1e-5)
        assert run.signals[f"{name}_sd"][1] ** 2 == pytest.approx(exact[:, 1, k], abs=1e-5)
        assert run.signals[f"{name}_error"] == pytest.approx(run.signals[f"{name}_estimate"] - run.states[name])


def seir(sigma=0.03):
    return ec.Plant(
        ["S -> E: (1 - u)*(beta + sigma*dW)*S*I/N", "E -> I: E/3", "I -> R: I/5"],
        params={"beta": 0.4, "sigma": sigma, "N": 1e6},
        inputs={"u": (0, 0.8)},
        infected=["E", "I"],
        x0={"S": 999_700, "E": 100, "I": 200, "R": 0},
    )


WEEKLY = ec.Observation(streams={"cases": ec.Stream("new(E -> I)", period=7, delay=7, fraction=0.4, dispersion=50)})


def test_its_doubt_is_honest_on_late_partial_counts():
    plant, law = seir(), ec.Estimated(ec.Feedback({"u": "I/20000"}, period=7), spread={"E": 30, "I": 60})
    start = {
        "E": np.random.default_rng(0).normal(100, 30, 400).clip(0),
        "I": np.random.default_rng(1).normal(200, 60, 400).clip(0),
    }
    run = ec.simulate(plant, law, times=range(0, 141, 7), paths=400, keep=400, observation=WEEKLY, uncertain=start)
    scores = run.signals["I_error"] / run.signals["I_sd"]
    assert 0.85 < np.mean(np.abs(scores) < 1.645) < 0.95
    assert run.signals["I_estimate"].min() > 0
    assert run.inputs["u"][:, :-1] == pytest.approx(np.minimum(run.signals["I_estimate"][:, :-1] / 20000, 0.8))


def test_a_tracked_parameter_is_found_from_a_wrong_guess():
    guess = seir().with_params(beta=0.28)
    law = ec.Estimated(IDLE, model=guess, track=["beta"])
    daily = ec.Observation(
        streams={"y": ec.Stream("new(E -> I)", delay=2, dispersion=50, weekdays=[1, 1, 1, 1, 1, 0.5, 0])}
    )
    run = ec.simulate(seir(), law, times=[0, 50], paths=100, observation=daily)
    assert run.mean["beta_estimate"] == pytest.approx([0.28, 0.4], abs=0.015)
    assert abs(run.mean["I_error"][1]) < 0.05 * run.mean["I"][1]


def test_a_filter_without_noise_still_heeds_the_reports():
    run = ec.simulate(
        seir(0), ec.Estimated(IDLE), times=[60], paths=20, observation=WEEKLY, uncertain={"I": (900, 1000)}
    )
    assert abs(run.mean["I_error"][0]) < 0.1 * run.mean["I"][0]


@pytest.mark.parametrize(
    "law", [ec.SampledFeedback(2e-5, 2), ec.RelativeTrigger(2e-5, 0.1), ec.Feedback({"u": "I/3e4"})]
)
def test_a_perfect_model_makes_up_for_a_plain_delay_and_fraction(law):
    plant, late = seir(0), ec.Observation(delay=2, fraction=0.4)
    prompt = ec.simulate(plant, law, x0=[999_000, 500, 500, 0], t_final=80)
    filtered = ec.simulate(plant, ec.Estimated(law), x0=[999_000, 500, 500, 0], t_final=80, observation=late)
    assert filtered.states["I"] == pytest.approx(prompt.states["I"], rel=1e-5)
    assert filtered.metrics.updates[0] == prompt.metrics.updates[0]


@pytest.mark.filterwarnings("ignore:.*constraints:epictrl.EpictrlWarning")
def test_mpc_on_an_estimate_keeps_a_capacity_that_it_breaks_on_the_reports():
    plant, late = seir(0.01), ec.Observation(delay=7, fraction=0.4)
    mpc = ec.MPC("u^2", horizon=28, period=7, constraints=["I <= 8000"])

    def highest(law, observation):
        run = ec.simulate(plant, law, t_final=100, paths=2, observation=observation)
        return run.states["I"].max(axis=1)

    capacity = 10_000
    assert highest(mpc, late).min() > capacity > highest(ec.Estimated(mpc), WEEKLY).max()


def test_it_is_a_value_and_is_never_certified():
    law = ec.Estimated(ec.SampledFeedback(1, 1), model=seir(), track={"beta": 0.01}, doubt=0.1)
    assert controller_from_dict(law.to_dict()) == law
    assert repr(law).startswith("Estimated(controller=SampledFeedback(gain=1.0, period=1.0), model=Plant(")
    for capacity in (None, 1e6):
        proof = ec.certify(seir(), law, capacity=capacity, t_final=10)
        assert proof.status == "inconclusive" and "filter" in proof.reason


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"controller": None}, "wraps one controller"),
        ({"track": ["betta"]}, "Did you mean 'beta'"),
        ({"spread": {"beta": 1}}, "state or tracked parameter"),
        ({"model": seir(0), "track": ["sigma"]}, "first guess"),
        (
            {"model": ec.Plant(["E -> I: u*E"], inputs=["u"], events=[{"at": 1, "do": "E = 0"}])},
            "events at given times",
        ),
        ({"model": ec.Plant(["A -> I: u*A"], inputs=["u"])}, "start of its own"),
    ],
)
def test_refusal(arguments, message):
    with pytest.raises(ec.InputError, match=message):
        ec.simulate(seir(), ec.Estimated(**{"controller": IDLE} | arguments), t_final=1, observation=WEEKLY)


def test_exact_reports_of_an_outbreak_that_dies_out_keep_the_estimate_true():
    home = ec.Plant(
        ["S -> I: 0.3*S*I/200", "I -> R: 0.2*I + u"],
        inputs={"u": (0, None)},
        infected=["I"],
        x0=[197, 3, 0],
        demographic_noise=True,
    )
    run = ec.simulate(home, ec.Estimated(ec.SampledFeedback(0.2, 1)), times=range(100), dt=0.02, paths=16)
    assert (run.metrics.final_I == 0).all()
    assert max(np.abs(run.signals[f"{name}_error"]).max() for name in "SIR") < 0.5


def test_late_reports_of_nobody_end_the_estimated_outbreak():
    plant = ec.Plant(
        ["S -> I: beta*S*I", "I -> R: 0.2*I + u"],
        params={"beta": 0.5},
        inputs={"u": (0, None)},
        infected=["I"],
        x0=[0.99, 0.01, 0],
    )
    reports = ec.Observation(streams={"ill": ec.Stream("I", delay=1, noise=0.1)})
    law = ec.Estimated(ec.RelativeTrigger(1, 0.3), track=["beta"])
    run = ec.simulate(plant, law, times=[30, 300], observation=reports)
    assert run.states["I"].max() == 0 and run.signals["I_estimate"].max() < 1e-20
    assert np.abs(run.signals["beta_error"]).max() < 0.1


def test_a_model_without_a_calendar_knows_the_weekdays_of_the_plant():
    model = ec.Plant(["I -> R: u*I"], inputs=["u"], infected=["I"], x0=[100, 0])
    plant = ec.Plant(**model.to_dict(), start_date="2020-10-08")
    reports = ec.Observation(streams={"y": ec.Stream("I", weekdays=[1, 2, 3, 4, 5, 6, 7], error=1e-3)})
    run = ec.simulate(plant, ec.Estimated(IDLE, model=model), x0=[70, 0], times=[0, 7], observation=reports)
    assert run.signals["I_estimate"][0] == pytest.approx(70, abs=0.01)


@pytest.mark.parametrize("stages", [None, {"I": 2}])
def test_a_model_with_other_stages_sees_their_total(stages):
    arguments = {"flows": ["I -> R: (0.1 + u)*I"], "inputs": ["u"], "infected": ["I"]}
    plant, model = ec.Plant(**arguments, stages={"I": 3}, x0=[100, 0]), ec.Plant(**arguments, stages=stages)
    law, partial = ec.Estimated(IDLE, model=model), ec.Observation(fraction=0.5)
    run = ec.simulate(plant, law, times=[0], t_final=1, uncertain={"I": np.array([140.0])}, observation=partial)
    assert run.signals["I_reported"][0, 0] == 70 and run.signals["I_estimate"][0, 0] == pytest.approx(140)
