"""Tuning against optima that are known in closed form."""

import math

import pytest

import epictrl as ec

LAW = ec.Feedback({"u": "k*I"}, params={"k": 1})


def test_the_riccati_gain_is_found_under_noise(decay):
    # E[I^2] decays at the rate 2(k - a) - sigma^2, so the cost is (1 + k^2)/(2(k - b)) with b = a + sigma^2/2.
    b = 0.2 + 0.3**2 / 2
    gain = b + math.sqrt(b**2 + 1)
    options = {"t_final": 8, "paths": 500, "seed": 4, "dt": 0.02, "integrals": {"cost": "I^2 + u^2"}}
    tuned = ec.tune(decay, LAW, {"k": (0.5, 8)}, "cost", evaluations=60, **options)
    assert tuned.values["k"] == pytest.approx(gain, rel=0.02)
    assert tuned.objective == pytest.approx(gain, rel=0.05)
    assert len(tuned.history) <= 60

    fresh = ec.simulate(decay, tuned.controller, **{**options, "seed": 5})
    assert tuned.objective == pytest.approx(fresh.metrics["cost"].mean())
    assert tuned.objective != tuned.history["objective"].min()


def test_two_arguments_are_tuned_together():
    plant = ec.Plant(equations={"x": "u"}, inputs=["u"], x0={"x": 0})
    law = ec.Feedback({"u": "a + b*t"}, params={"a": 0, "b": 0})
    tuned = ec.tune(plant, law, {"a": (-2, 2), "b": (0, 5)}, "miss", t_final=1, integrals={"miss": "(x - t - t^2)^2"})
    assert tuned.values == pytest.approx({"a": 1, "b": 2}, abs=0.01)


@pytest.mark.filterwarnings("ignore:On fresh noise")
def test_a_chance_constraint_is_met_at_its_known_limit(decay):
    # With a uniform on (0, 1) the peak exp(a - k) passes exp(0.1) with the chance 0.9 - k, which is 5% at k = 0.85.
    options = {"t_final": 1, "paths": 2000, "uncertain": {"a": (0, 1)}, "capacity": math.exp(0.1), "dt": 0.25}
    arguments = (decay.with_params(sigma=0), LAW, {"k": (0, 2)}, "k")
    tuned = ec.tune(*arguments, constraints=["exceedance <= 0.05"], evaluations=50, method="heun", **options)
    assert tuned.values["k"] == pytest.approx(0.85, abs=0.02)
    assert tuned.feasible == (tuned.score["exceedance"] <= 0.05)


def test_the_longest_certified_period_is_the_sharp_limit():
    plant, controller = ec.plants.IsolationSIR(sigma=0), ec.SampledFeedback(5 / 3, 0.1)
    tuned = ec.tune(
        plant, controller, {"period": (0.1, 2)}, "-period", t_final=2, constraints="certified", evaluations=60
    )
    assert 0.54 < tuned.values["period"] <= 0.551715
    assert tuned.certificate.verify()


def test_a_winner_that_breaks_a_constraint_on_fresh_noise_is_flagged(decay):
    final = [ec.simulate(decay, LAW, t_final=1, paths=5, seed=seed).metrics["final_I"].mean() for seed in range(6)]
    lucky = next(seed for seed in range(5) if final[seed] < 0.95 * final[seed + 1])
    options = {"constraints": ["0.4 >= final_I"], "t_final": 1, "paths": 5, "seed": lucky, "evaluations": 40}
    with pytest.warns(ec.EpictrlWarning, match="On fresh noise"):
        assert not ec.tune(decay, LAW, {"k": (0, 3)}, "k", **options).feasible


def test_the_advice_on_a_broken_interval_mends_it(decay):
    options = {"t_final": 1, "paths": 400, "uncertain": {"a": (0, 1)}, "capacity": math.exp(0.1), "dt": 0.25}
    options |= {"constraints": ["exceedance_high <= 0.05"], "evaluations": 30, "method": "heun"}

    def tuned(seed, **more):
        return ec.tune(decay.with_params(sigma=0), LAW, {"k": (0, 2)}, "k", seed=seed, **(options | more))

    with pytest.warns(ec.EpictrlWarning, match=r"\(exceedance_high = 0\.0[5-9].*margin = 3"):
        unlucky = [seed for seed in (10, 11) if not tuned(seed).feasible]
    for seed in unlucky:
        mended = tuned(seed, margin=3)
        assert mended.feasible
        assert 0.85 < mended.values["k"] < 0.9  # the true chance is 0.9 - k
    # With no path over, Wilson's upper end is z^2/(n + z^2), which is 0.088 for 40 paths.
    with pytest.raises(ec.DesignError, match=r"exceedance_high = 0\.0876.*more paths than 40"):
        tuned(0, paths=40)


def test_constraints_that_cannot_be_met_are_named(decay):
    with pytest.raises(ec.DesignError, match=r"The nearest, k = (2|1\.9).*'burden < 0.01'"):
        ec.tune(decay, LAW, {"k": (0, 2)}, "effort", t_final=1, constraints=["burden < 0.01"], evaluations=30)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"objective": "efort"}, "Did you mean 'effort'"),
        ({"constraints": ["peak"]}, "one inequality"),
        ({"constraints": ["exceedance <= 0.05"]}, "needs capacity"),
        ({"over": {"gain": (0, 1)}}, "Unknown value"),
        ({"over": {"k": (1, 1)}}, "width"),
        ({"over": {"k": (0, 1), "params.k": (2, 3)}}, "set the same value"),
        ({"over": {}}, "over is empty"),
        ({"over": {"period": (0, 1)}}, "period must be positive"),
    ],
)
def test_bad_input(decay, changes, message):
    with pytest.raises(ec.InputError, match=message):
        ec.tune(decay, LAW, **{"over": {"k": (0, 1)}, "objective": "effort", "t_final": 1, **changes})


def test_a_study_file_can_tune_and_its_folder_keeps_the_winner(write_study, tmp_path, no_report):
    more = '[controllers.sampled.tune]\nover = {gain = [0.5, 4]}\nobjective = "(gain - 2)^2"\nevaluations = 40\n'
    results = ec.load_study(write_study(more + "margin = 1\n")).run(tmp_path / "out")
    assert results.controllers["sampled"].gain == pytest.approx(2, abs=0.01)
    assert ec.load_results(tmp_path / "out").controllers == {"none": None, "sampled": results.controllers["sampled"]}
