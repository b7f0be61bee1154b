"""Tuning against optima that are known in closed form."""

import math
import warnings

import numpy as np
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
    # The held removal empties I after 0.551715 where S = 0, but later from the plant's own start.
    assert tuned.values["period"] > 0.551715 and tuned.certificate.covers_start and tuned.certificate.verify()
    own, longer = (
        ec.simulate(plant, ec.SampledFeedback(5 / 3, factor * tuned.values["period"]), t_final=5) for factor in (1, 1.1)
    )
    assert 0 < own.states["I"].min() <= own.states["I"][0, -1] < 1e-3 and longer.states["I"].min() == 0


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
        ({"over": {"q*": (0, 1)}}, "matches nothing"),
        ({"over": {"*": (0, 1), "k": (0, 1)}}, "set the same value"),
        ({"paths": "many"}, "paths"),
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


def test_sixteen_gains_reach_their_riccati_values():
    # Each x' = a x + u with the cost x² + u² has the best gain a + sqrt(a² + 1).
    growth = np.linspace(-1, 1, 16)
    equations = {f"x{k}": f"{a}*x{k} + u{k}" for k, a in enumerate(growth)}
    plant = ec.Plant(equations=equations, inputs=[f"u{k}" for k in range(16)], x0=[1] * 16)
    law = ec.Feedback({f"u{k}": f"-k{k}*x{k}" for k in range(16)}, params={f"k{k}": 1 for k in range(16)})
    cost = " + ".join(f"x{k}^2 + u{k}^2" for k in range(16))
    tuned = ec.tune(plant, law, {"k*": (0, 4)}, "cost", t_final=8, integrals={"cost": cost})
    best = growth + np.hypot(growth, 1)
    assert list(tuned.values.values()) == pytest.approx(best, abs=0.02)
    assert tuned.objective == pytest.approx(best.sum(), rel=1e-4)


def steps(count):
    return ec.Schedule({"u": [(k, 0) for k in range(count)]})


def test_a_schedule_of_26_steps_meets_its_constraint_at_the_least_energy():
    # Step k adds w_k u_k to x(26). The least sum of u² that reaches 1 has u = w/|w|².
    plant, weights = (
        ec.Plant(equations={"x": "u - 0.1*x"}, inputs=["u"], x0=[0]),
        np.diff(np.exp(np.arange(-26, 1) / 10)),
    )
    tuned = ec.tune(plant, steps(26), {"inputs.u.*.1": (0, 1)}, "energy", t_final=26, constraints=["final_x >= 1"])
    assert tuned.feasible
    assert tuned.status is None
    assert list(tuned.values.values()) == pytest.approx(weights / (10 * weights @ weights), abs=2e-3)


def test_many_arguments_under_a_chance_constraint():
    # I(10) = exp(a + 1 - Σ u), and I rises at the end. So the chance 5% asks for Σ u = 0.85, at the least energy Σ²/10.
    plant = ec.Plant(
        equations={"I": "((a + 1)/10 - u)*I"}, params={"a": 0.5}, inputs=["u"], infected=["I"], x0={"I": 1}
    )
    options = {"uncertain": {"a": (0, 1)}, "capacity": math.exp(1.1), "t_final": 10, "dt": 0.5, "method": "heun"}
    tuned = ec.tune(plant, steps(10), {"inputs.u.*.1": (0, 0.3)}, "energy", constraints="exceedance <= 0.05", **options)
    assert tuned.status == "passed"
    assert 0.85**2 / 10 < tuned.objective < 0.875**2 / 10


def test_a_search_that_is_cut_short_says_so():
    plant = ec.Plant(equations={"x": "u"}, inputs=["u"], x0=[0])
    with pytest.warns(ec.EpictrlWarning, match="still gaining"):
        tuned = ec.tune(
            plant,
            steps(9),
            {"inputs.u.*.1": (-2, 2)},
            "miss",
            t_final=9,
            integrals={"miss": "(x - sin(t))^2"},
            evaluations=45,
        )
    assert len(tuned.history) == 45


CHANCE = {"t_final": 1, "uncertain": {"a": (0, 1)}, "dt": 0.25, "method": "heun", "evaluations": 60}


@pytest.mark.parametrize(
    ("constraint", "options", "true_risk", "risk"),
    [
        ("exceedance <= 0.05", {"capacity": math.exp(0.1)}, lambda k: 0.9 - k, 0.05),
        ("0.01 > exceedance", {"capacity": math.exp(0.1), "paths": "auto"}, lambda k: 0.9 - k, 0.01),
        ("extinct >= 0.9", {"extinct_below": math.exp(-0.5)}, lambda k: 1.5 - k, 0.1),
    ],
)
def test_it_chooses_paths_that_decide_a_chance(decay, constraint, options, true_risk, risk):
    tuned = ec.tune(decay.with_params(sigma=0), LAW, {"k": (0, 2)}, "k", constraints=[constraint], **CHANCE, **options)
    assert (tuned.status, tuned.feasible) == ("passed", True)
    chance, decision = true_risk(tuned.values["k"]), tuned.chances[constraint]
    assert 0.4 * risk < chance < risk
    assert decision.low < (1 - chance if "extinct" in constraint else chance) < decision.high


def test_too_few_paths_leave_a_chance_failed_or_undecided_and_say_so(decay):
    options = {
        **CHANCE,
        "capacity": math.exp(0.1),
        "constraints": ["exceedance <= 0.05"],
        "paths": 20,
        "evaluations": 30,
    }
    found = {}
    for seed in range(8):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            tuned = ec.tune(decay.with_params(sigma=0), LAW, {"k": (0, 2)}, "k", seed=seed, **options)
        found[tuned.status] = 0.9 - tuned.values["k"]
        assert any('paths = "auto"' in str(each.message) for each in caught) == (tuned.status != "passed")
        assert not (tuned.feasible and tuned.status == "failed")
    assert found["failed"] > 0.05 > found.get("passed", 0)
    assert found["undecided"] == pytest.approx(0.05, abs=0.03)


def test_values_given_path_by_path_cannot_decide_a_chance(decay):
    options = {**CHANCE, "uncertain": {"a": np.linspace(0, 1, 50)}, "paths": 50, "capacity": math.exp(0.1)}
    with pytest.warns(ec.EpictrlWarning, match="undecided: values that are given path by path"):
        tuned = ec.tune(decay.with_params(sigma=0), LAW, {"k": (0, 2)}, "k", constraints="exceedance < 0.1", **options)
    assert tuned.status == "undecided"
