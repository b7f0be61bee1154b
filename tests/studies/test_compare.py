import math

import control
import numpy as np
import pytest
from scipy import stats

import epictrl as ec
from epictrl.studies import statistics

SAMPLED = ec.SampledFeedback(gain=5 / 3, period=0.25)


def test_the_table_holds_the_means_of_the_runs(sir):
    results = ec.compare(sir, {"daily": SAMPLED, "none": None}, t_final=5, paths=50, seed=3, certify=False)
    run, row = results.runs["daily"], results.table.loc["daily"]
    alone = ec.simulate(sir, SAMPLED, t_final=5, paths=50, seed=3, dt=row["dt"])
    assert run.metrics.equals(alone.metrics)
    assert row["effort"] == pytest.approx(run.metrics["effort"].mean())
    assert row["cases_diff"] == pytest.approx((run.metrics - results.runs["none"].metrics)["cases"].mean())
    assert row["averted_per_effort"] == pytest.approx(-row["cases_diff"] / row["effort"])
    assert list(results.table["controller"]) == ["daily", "none"]
    assert "daily" in repr(results)


def test_strategies_share_their_step_and_their_noise(sir):
    controllers = {"none": None, "idle": ec.Feedback({"u": "0*I"}), "trigger": ec.RelativeTrigger(2, 0.3)}
    results = ec.compare(sir, controllers, t_final=5, paths=20, certify=False)
    needed = [ec.simulation.default_step(sir, each, t_final=5) for each in controllers.values()]
    assert set(results.table["dt"]) == {min(needed)}
    assert min(needed) < max(needed)
    np.testing.assert_allclose(results.runs["idle"].states["I"], results.runs["none"].states["I"], rtol=1e-12)


def test_a_lone_controller_runs_as_simulate_runs_it(sir):
    options = {"t_final": 40, "paths": 5}
    run = ec.compare(sir, {"daily": SAMPLED.replace(period=0.024)}, certify=False, **options).runs["daily"]
    assert run.metrics.equals(ec.simulate(sir, run.controller, **options).metrics)


def test_the_baseline_can_be_chosen(sir):
    table = ec.compare(sir, {"none": None, "daily": SAMPLED}, t_final=2, paths=9, baseline="daily", certify=False).table
    assert table.loc["daily", "burden_diff"] == 0 < table.loc["none", "burden_diff"]


def test_the_half_step_flags_only_what_depends_on_the_step():
    controllers = {"quadratic": ec.QuadraticTrigger(0.35, 0.9), "sampled": ec.SampledFeedback(2, 0.2)}
    options = {"t_final": 20, "paths": 200, "dt": 0.01, "check_step": True, "certify": False}
    with pytest.warns(ec.EpictrlWarning) as caught:
        table = ec.compare(ec.plants.LogisticSI(), controllers, **options).table
    moved = table.loc["quadratic", "step_dependent"].split(", ")
    assert "updates" in moved
    assert "effort" not in moved
    assert table.loc["sampled", "step_dependent"] == ""
    assert any("quadratic: Halving the step changes updates" in str(each.message) for each in caught)


def test_a_strategy_that_blows_up_is_reported_and_the_others_are_kept(decay):
    controllers = {"wild": ec.Feedback({"u": "-I^2"}), "calm": ec.Feedback({"u": "I"})}
    with pytest.warns(ec.EpictrlWarning, match="wild failed"):
        results = ec.compare(decay.with_params(sigma=0), controllers, t_final=3, certify=False)
    assert list(results.failures["controller"]) == ["wild"]
    assert math.isnan(results.table.loc["wild", "burden"])
    assert results.table.loc["calm", "final_I"] == pytest.approx(math.exp(-0.8 * 3), rel=1e-5)


def test_a_plant_without_infected_and_a_python_control_system_can_be_compared():
    plant = ec.Plant(equations={"x": "x + u"}, inputs=["u"], x0={"x": 1})
    results = ec.compare(plant, {"none": None, "static": control.tf(-3, 1)}, t_final=1, certify=False)
    assert list(results.table["final_x"]) == pytest.approx([math.e, math.exp(-2)], rel=1e-5)
    assert "extinct" not in results.table
    assert "effort" in repr(results)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"controllers": {}}, "no controller"),
        ({"controllers": [SAMPLED]}, "must map names"),
        ({"controllers": {"a": 3}}, r"\[controllers.a\].*Expected a controller"),
        ({"controllers": {"a": None, "b": ec.SampledFeedback([[1, 2]], 1)}}, r"\[controllers.b\].*1 by 3"),
        ({"controllers": {"a": None, "b": ec.SampledFeedback(1, 1e-300)}}, r"\[controllers.b\].*limit"),
        ({"baseline": "nome"}, "Did you mean 'none'"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"path": 10}, "Did you mean 'paths'"),
        ({"t_final": None}, "t_final is missing"),
        ({"integrals": {"error": "I"}}, "Rename that integral"),
    ],
)
def test_bad_input_is_refused_before_any_work(sir, simulated, arguments, message):
    with pytest.raises(ec.InputError, match=message):
        ec.compare(sir, **{"controllers": {"none": None}, "t_final": 1, **arguments})
    assert not simulated


class TestCertificates:
    def certificate(self, **simulation):
        plant = ec.plants.IsolationSIR(sigma=0)
        results = ec.compare(plant, {"none": None, "daily": SAMPLED}, t_final=1, paths=4, **simulation)
        assert list(results.table["certificate"]) == ["none", results.certificates["daily"].status]
        return results.certificates["daily"]

    def test_the_nominal_loop_is_certified(self):
        certificate = self.certificate(observation=ec.Observation())
        assert certificate.status == "certified"
        assert certificate.verify()

    @pytest.mark.parametrize("flaw", [{"delay": 0.1}, {"noise": 0.1}])
    def test_a_late_or_noisy_report_is_covered(self, flaw):
        certificate = self.certificate(observation=ec.Observation(**flaw))
        assert (certificate.status, certificate.observation) == ("certified", ec.Observation(**flaw))
        assert certificate.verify()

    def test_an_observation_that_no_proof_takes_is_said_not_to_be_covered(self):
        plant, rule = ec.plants.IsolationSIR(), ec.RelativeTrigger(5 / 3, 0.05)
        results = ec.compare(plant, {"rule": rule}, t_final=1, observation=ec.Observation(delay=0.5))
        assert results.certificates["rule"].status == "inconclusive"
        assert "does not cover the observation (a delay of 0.5)" in results.certificates["rule"].reason

    @pytest.mark.parametrize(("fraction", "status"), [(0.9, "certified"), (0.4, "refuted")])
    def test_a_reported_fraction_is_covered(self, fraction, status):
        certificate = self.certificate(observation=ec.Observation(fraction=fraction))
        assert certificate.status == status and certificate.observation.fraction == fraction and certificate.verify()

    @pytest.mark.parametrize("beta", [(0.25, 0.32), stats.uniform(0.25, 0.07), np.array([0.25, 0.3, 0.32, 0.3])])
    def test_a_bounded_uncertainty_is_covered(self, beta):
        certificate = self.certificate(uncertain={"beta": beta})
        assert certificate.status == "certified"
        assert certificate.values["decay_rate"] == pytest.approx(5 / 3 - (0.32 * 5 - 0.3), rel=1e-3)

    def test_a_range_that_the_gain_cannot_hold_is_not_certified(self):
        assert self.certificate(uncertain={"beta": (0.25, 0.5)}).status != "certified"

    @pytest.mark.parametrize("uncertain", [{"beta": stats.norm(0.3, 0.001)}, {"S": (1, 9)}])
    def test_unbounded_draws_and_uncertain_starts_are_said_not_to_be_covered(self, uncertain):
        certificate = self.certificate(uncertain=uncertain)
        assert certificate.status == "inconclusive"
        assert "does not cover" in certificate.reason
        assert "it is certified" in certificate.reason


@pytest.mark.parametrize(("ending", "moved"), [(1, []), (2, []), (50, ["extinction_time"])])
def test_the_half_step_does_not_flag_a_metric_that_few_paths_have(ending, moved):
    def metrics(time):
        times = np.where(np.arange(200) < ending, time + np.arange(200) % 2, np.nan)
        return {"peak": np.ones(200), "extinction_time": times}

    assert statistics.step_dependent(metrics(30), metrics(35), None) == moved
