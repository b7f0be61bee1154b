import math

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import epictrl as ec


def close_in_mean(samples, expected, sigmas=4):
    samples = np.asarray(samples)
    return abs(samples.mean() - expected) <= sigmas * samples.std() / math.sqrt(len(samples))


def vaccination(*events, flows=("X -> Y: sigma*X*dW",), sigma=0, **more):
    start = {"S": 1000, "V": 0, "X": 1, "Y": 1}
    return ec.Plant(flows, events=events, params={"sigma": sigma, "day": 10}, x0=start, **more)


@pytest.mark.parametrize("sigma", [0, 0.05])
def test_a_campaign_moves_its_share_at_once_and_needs_no_shorter_step(sigma):
    plant = vaccination({"at": 10.3, "do": "S -> V: 0.6*S"}, sigma=sigma)
    run = ec.simulate(plant, times=[10.29, 10.3, 20], paths=3)
    assert run.states["V"].tolist() == [[0, 600, 600]] * 3
    assert run.states["S"][0, -1] == 400
    idle = ec.Plant(["X -> Y: sigma*X*dW"], params={"sigma": sigma}, x0={"X": 1, "Y": 1})
    assert run.dt == ec.simulate(idle, t_final=20).dt


@pytest.mark.parametrize("method", ["adaptive", "heun"])
def test_timed_events_fire_at_both_ends_of_the_run_and_within_their_own(method):
    plant = vaccination(
        {"at": [0, "day", 30, 31], "do": "S -> V: 1"},
        {"every": 0.1, "start": 0.3, "until": 0.9, "do": "S -> V: 10"},
    )
    run = ec.simulate(plant, times=[0, 0.29, 0.3, 0.9, 10, 30], method=method)
    assert run.states["V"][0].tolist() == [1, 1, 11, 71, 72, 73]


def test_an_uncertain_time_differs_from_path_to_path():
    plant = vaccination({"at": "day", "do": "S -> V: S"})
    run = ec.simulate(plant, t_final=20, paths=50, uncertain={"day": (5, 15)}, integrals={"waiting": "S/1000"})
    assert run.metrics.waiting.to_numpy() == pytest.approx(run.draws["day"], abs=1e-8)


def test_moves_are_limited_and_computed_from_the_state_before():
    plant = ec.Plant(
        events=[{"at": 1, "do": ["A -> B: 0.7*A", "A -> C: 0.7*A", "D -> B: -100", "E = A"]}],
        flows=["E ->: 0"],
        x0={"A": 10, "B": 0, "C": 0, "D": 1, "E": 0},
    )
    final = ec.simulate(plant, t_final=2).metrics.iloc[0]
    assert [final[f"final_{name}"] for name in "ABCDE"] == [0, 0, 3, 8, 10]


@pytest.mark.parametrize("method", ["adaptive", "heun"])
def test_a_law_sizes_a_pulse_at_its_own_update_and_pays_for_each(method):
    plant = vaccination({"every": 30, "do": "S -> V: u*S"}, inputs={"u": (0, 1)})
    run = ec.simulate(plant, ec.Feedback({"u": "S/2000"}, period=30), t_final=70, method=method)
    assert run.metrics.final_S[0] == pytest.approx(1000 * 0.5 * 0.75)
    assert (run.metrics.effort[0], run.metrics.energy[0]) == pytest.approx((0.75, 0.3125))


@pytest.mark.parametrize("law", [ec.Feedback({"u": "I/2"}, period=5), ec.PythonFeedback(lambda t, x: x["I"] / 2, 5)])
def test_a_pulse_at_the_end_of_the_run_is_sized_as_any_other(law):
    plant = ec.Plant(["I ->: 0.1*I"], events=[{"every": 5, "do": "I = u"}], inputs=["u"], x0=[1])
    late = ec.Observation(delay=1)
    ends, goes_on = (ec.simulate(plant, law, times=[10], t_final=end, observation=late) for end in (10, 11))
    assert ends.states["I"][0, 0] == pytest.approx(math.exp(-0.8) / 4) == goes_on.states["I"][0, 0]
    assert ends.trigger_times[0].tolist() == [0, 5, 10]


def test_an_event_on_a_condition_is_located_and_fires_at_each_crossing():
    plant = ec.Plant(["-> I: I"], events=[{"when": "I > 2", "do": "I -> R: I/2"}], infected=["I"], x0={"I": 1, "R": 0})
    final = ec.simulate(plant, t_final=5).metrics.iloc[0]
    halvings = math.floor(5 / math.log(2))
    assert final.final_R == pytest.approx(halvings, rel=1e-9)
    assert final.final_I == pytest.approx(math.exp(5) / 2**halvings, rel=1e-8)
    assert final.peak == pytest.approx(2, rel=1e-9)


@pytest.mark.parametrize(("at_start", "count"), [(True, 1), (False, 0)])
def test_a_condition_that_stays_true_fires_once_at_most(at_start, count):
    plant = vaccination({"when": "S > 5", "at_start": at_start, "do": "S -> V: 1"})
    assert ec.simulate(plant, t_final=5).metrics.final_V[0] == count


def test_a_trigger_reacts_to_an_event_at_its_very_time():
    plant = ec.Plant(
        ["I ->: u"], events=[{"at": 2, "do": "-> I: 5"}], inputs={"u": (0, 1)}, infected=["I"], x0={"I": 0}
    )
    for method in ("adaptive", "heun"):
        run = ec.simulate(plant, ec.Feedback({"u": "I > 1"}, when="u == 0 and I > 1"), t_final=3, method=method)
        assert run.trigger_times[0].tolist() == [0, 2]
        assert (run.metrics.peak[0], run.metrics.peak_time[0]) == (5, 2)


@pytest.mark.parametrize("method", ["adaptive", "heun"])
def test_proportional_jumps_have_their_three_exponents(method):
    plant = ec.Plant(["I ->: 0.1*I"], events=[{"rate": 0.2, "do": "-> I: 0.5*I"}], x0={"I": 1})
    final = ec.simulate(plant, t_final=10, paths=5000, seed=1, method=method).metrics.final_I
    assert close_in_mean(np.log(final), -0.018907 * 10)
    assert close_in_mean(final, 1)
    assert close_in_mean(final**2, math.exp(0.05 * 10))
    jumps = np.round((np.log(final) + 1) / math.log(1.5)).astype(int)
    counts = np.bincount(np.minimum(jumps, 6))
    chances = np.append(stats.poisson.pmf(range(6), 2), stats.poisson.sf(5, 2))
    assert stats.chisquare(counts, chances * len(jumps)).pvalue > 1e-3


def test_many_poisson_events_in_one_step_are_all_counted():
    plant = ec.Plant(events=[{"rate": "20*t", "do": "-> X: 1"}], x0={"X": 0})
    counts = ec.simulate(plant, t_final=4, dt=1, method="heun", paths=4000).metrics.final_X
    assert close_in_mean(counts, 160)
    assert close_in_mean((counts - 160) ** 2, 160)


def test_a_rate_may_depend_on_the_state():
    plant = ec.Plant(["X ->: X"], events=[{"rate": "3*X", "do": "-> Y: 1"}], x0={"X": 1, "Y": 0})
    assert close_in_mean(ec.simulate(plant, t_final=2, paths=3000).metrics.final_Y, 3 * (1 - math.exp(-2)))


REGIMES = {"rates": [[0, 0.1], [0.3, 0]], "params": {"beta": [0.1, 0.5]}}


@pytest.mark.parametrize("method", ["adaptive", "heun"])
def test_regimes_give_the_mean_of_the_coupled_equations(method):
    plant = ec.Plant(["-> I: beta*I", "I ->: 0.2*I"], regimes=REGIMES, x0={"I": 1})
    run = ec.simulate(plant, t_final=5, paths=6000, seed=2, method=method)
    chain = np.array([[-0.1, 0.1], [0.3, -0.3]])
    assert close_in_mean(run.metrics.final_I, linalg.expm(5 * (chain + np.diag([-0.1, 0.3])))[0].sum())
    assert close_in_mean(run.metrics.final_regime, linalg.expm(5 * chain)[0, 1])
    assert set(np.unique(run.states["regime"])) == {0, 1}


def test_a_law_reads_the_regime_and_all_laws_meet_the_same_switches():
    plant = ec.Plant(["-> I: beta*I", "I ->: u*I"], regimes=REGIMES | {"start": 1}, inputs=["u"], x0={"I": 1})
    options = {"t_final": 30, "paths": 20}
    matched = ec.simulate(plant, ec.Feedback({"u": "beta"}), **options)
    assert matched.metrics.final_I.to_numpy() == pytest.approx(1)
    called = ec.simulate(plant, ec.PythonFeedback(lambda t, x: x["regime"], period=0.075), **options)
    assert np.array_equal(called.states["regime"], matched.states["regime"])
    assert np.array_equal(called.inputs["u"][:, :-1], called.states["regime"][:, :-1])
    assert matched.states["regime"][:, 0].all()


def test_random_events_do_not_depend_on_the_number_of_paths_or_threads():
    plant = ec.Plant(["I ->: (0.1 + 0.1*dW)*I"], events=[{"rate": 2, "do": "-> I: 0.1*I"}], x0={"I": 1})
    few, many = (ec.simulate(plant, t_final=3, paths=n, threads=k, seed=2**63 + 5) for n, k in ((3, 1), (300, 2)))
    assert np.array_equal(few.metrics.final_I, many.metrics.final_I[:3])


def test_a_signed_state_wanders_beside_limited_flows():
    plant = ec.Plant(
        ["S -> I: exp(b)"], equations={"b": "-0.5*b + 0.2*dW"}, x0={"S": 5, "I": 0, "b": -1}, infected=["I"]
    )
    run = ec.simulate(plant, t_final=30, paths=8000)
    assert close_in_mean(run.metrics.final_b, 0)
    assert close_in_mean(run.metrics.final_b**2, 0.04)
    assert (run.metrics.final_S == 0).all() and run.metrics.final_I.to_numpy() == pytest.approx(5)
    assert not run.warnings


def test_a_signed_state_passes_zero_where_a_compartment_stops():
    plant = ec.Plant(["S ->: 1"], equations={"b": "-1"}, x0={"S": 1, "b": 0.5})
    final = ec.simulate(plant, t_final=3).metrics.iloc[0]
    assert (final.final_S, final.final_b) == (0, pytest.approx(-2.5))


def test_pulses_agree_with_scipy():
    plant = ec.Plant(
        ["-> S: 0.02", "S ->: 0.02*S", "S -> I: 0.3*S*I", "I ->: 0.12*I"],
        events=[{"every": 20, "do": "S ->: 0.5*S"}],
        x0={"S": 0.9, "I": 0.1},
    )

    def rates(t, x):
        return [0.02 - 0.02 * x[0] - 0.3 * x[0] * x[1], (0.3 * x[0] - 0.12) * x[1]]

    x = np.array([0.9, 0.1])
    for _ in range(5):
        x = integrate.solve_ivp(rates, (0, 20), x, rtol=1e-11, atol=1e-14).y[:, -1] * [0.5, 1]
    final = ec.simulate(plant, t_final=100).metrics.iloc[0]
    assert [final.final_S, final.final_I] == pytest.approx(x, rel=1e-8)


@pytest.mark.parametrize("method", ["adaptive", "heun"])
@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([{"when": "x > 0", "do": "x = -1"}, {"when": "x < 0", "do": "x = 1"}], "fires without end"),
        ([{"rate": 1e12, "do": "x = 2"}], "event 1 fires without end"),
        ([{"at": 0.1, "do": "x = 1"}, {"rate": "x - 0.5", "do": "x = x"}], "rate of event 2 is negative"),
        ([{"at": 5, "do": "x = log(-x)"}], "t = 5, an amount or value of event 1 is"),
    ],
)
def test_a_run_that_cannot_go_on_says_why(events, message, method):
    with pytest.raises(ec.SimulationError, match=message):
        ec.simulate(ec.Plant(equations={"x": "-x"}, events=events, x0=[1]), t_final=5, method=method)


def test_a_period_that_is_far_too_short_is_refused_at_once():
    with pytest.raises(ec.InputError, match=r"event 1 would fire 1e\+10 times"):
        ec.simulate(vaccination({"every": 1e-9, "do": "S -> V: 1"}), t_final=10)
