import functools
import math

import numpy as np
import pytest
from scipy import linalg, stats

import epictrl as ec


def close_in_mean(samples, expected, sigmas=4):
    samples = np.asarray(samples)
    return abs(samples.mean() - expected) <= sigmas * samples.std() / math.sqrt(len(samples))


def people(flows, x0, **more):
    return ec.Plant(flows, x0=x0, demographic_noise=True, **more)


SIR = people(["S -> I: (1 - u)*2*S*I/20", "I -> R: I"], {"S": 19, "I": 1, "R": 0}, infected=["I"], inputs={"u": (0, 1)})


def final_sizes(cut=lambda infected: 0):
    """The chance of each number of further cases, by the recursion over the jump chain."""

    @functools.cache
    def from_state(s, i):
        if i == 0:
            return np.eye(20)[19 - s]
        infection = (1 - cut(i)) * 2 * s / 20
        onward = from_state(s - 1, i + 1) if s else 0
        return (infection * onward + from_state(s, i - 1)) / (infection + 1)

    return from_state(19, 1)


def fits(cases, chances):
    return stats.chisquare(np.bincount(cases.astype(int), minlength=20), chances * len(cases)).pvalue > 1e-3


def test_final_sizes_match_their_exact_recursion():
    run = ec.simulate(SIR, t_final=60, paths=100_000, times=[60], dt=10)
    chances = final_sizes()
    assert (1 + chances @ np.arange(20), chances[0]) == pytest.approx((8.11794, 1 / 2.9), abs=1e-5)
    assert run.method == "exact" and not run.warnings
    assert fits(run.metrics.cases, chances)
    assert close_in_mean(run.metrics.final_R, 8.11794)
    assert np.array_equal(run.metrics.cases + 1, run.metrics.final_R)


@pytest.mark.parametrize("when", [None, "I != held(I)"])
def test_a_law_acts_after_every_jump(when):
    run = ec.simulate(SIR, ec.Feedback({"u": "0.5*(I >= 3)"}, when=when), t_final=60, paths=30_000, dt=10)
    assert fits(run.metrics.cases, final_sizes(lambda infected: 0.5 * (infected >= 3)))
    if when:
        assert np.array_equal(run.metrics.updates, 2 * run.metrics.cases + 2)
        assert [len(times) for times in run.trigger_times] == run.metrics.updates[:100].tolist()
        assert [times[-1] for times in run.trigger_times] == run.metrics.extinction_time[:100].tolist()


def test_a_dwell_time_ends_on_time():
    law = ec.Feedback({"u": "0"}, when="I >= 0", dwell=0.7)
    times = ec.simulate(SIR, law, t_final=5, dt=5, times=[5]).trigger_times[0]
    assert times == pytest.approx(np.arange(8) * 0.7, rel=1e-7)


def test_a_path_depends_on_neither_steps_nor_other_paths():
    plain = ec.simulate(SIR, t_final=30, paths=5, threads=1, seed=4).metrics
    idle = ec.Feedback({"u": "0"}, period=0.37)
    cut = ec.simulate(SIR, idle, t_final=30, paths=400, dt=3, times=[1, 30], threads=2, seed=4).metrics[:5]
    for name in ("cases", "peak", "peak_time", "burden", "extinction_time"):
        assert cut[name].to_numpy() == pytest.approx(plain[name].to_numpy(), rel=1e-9)
    assert plain.cases.nunique() > 1


def test_metrics_are_those_of_the_jump_process():
    run = ec.simulate(people(["I ->: I"], {"I": 3}, infected=["I"]), t_final=40, paths=20_000, dt=40)
    assert close_in_mean(run.metrics.extinction_time, 1 + 1 / 2 + 1 / 3)
    assert close_in_mean(run.metrics.burden, 3)
    assert (run.metrics.peak == 3).all()


def test_rates_that_vary_in_time_are_followed_whatever_the_step():
    plant = people(
        ["-> X: 3*(1 + sin(2*t)) + 40*(4 <= t < 4.05) + m"], {"X": 0}, series={"m": ec.Table([0, 6], [0, 3], True)}
    )
    counts = ec.simulate(plant, t_final=6, dt=6, paths=20_000, method="exact").metrics.final_X
    expected = 18 + 1.5 * (1 - math.cos(12)) + 2 + 9
    assert close_in_mean(counts, expected) and close_in_mean((counts - expected) ** 2, expected)


def test_a_sampled_law_on_late_reports_matches_the_master_equation():
    plant = people(["I ->: u*I"], {"I": 4}, inputs=["u"], infected=["I"])
    law, late = ec.Feedback({"u": "0.2*I"}, period=1), ec.Observation(delay=0.5)
    run = ec.simulate(plant, law, t_final=2, paths=30_000, observation=late)
    reported = stats.binom.pmf(range(5), 4, math.exp(-0.4))
    expected = sum(p * k * math.exp(-0.4 - 0.2 * k) for k, p in enumerate(reported))
    assert close_in_mean(run.metrics.final_I, expected)


def test_a_flow_stops_at_an_empty_source_and_runs_backwards_if_negative():
    run = ec.simulate(people(["A -> B: 5", "C -> D: -5"], {"A": 3, "B": 0, "C": 0, "D": 2}), t_final=20, paths=200)
    assert run.metrics[["final_A", "final_B", "final_C", "final_D"]].drop_duplicates().values.tolist() == [[0, 3, 2, 0]]
    assert run.metrics.limited.min() > 0


def test_regimes_and_events_take_part_in_the_race():
    regimes = {"rates": [[0, 1], [2, 0]], "params": {"gamma": [0.2, 1.5]}}
    events = [{"rate": 0.5, "do": "I -> R: 0.3*I"}, {"when": "R >= 2", "do": "seen = R"}]
    plant = people(
        ["I -> R: gamma*I"], {"I": 5, "R": 0, "seen": 0}, regimes=regimes, events=events, equations={"seen": 0}
    )
    run = ec.simulate(plant, t_final=2, paths=20_000, dt=0.5)
    survival = linalg.expm(2 * (np.array([[-1, 1], [2, -2]]) - np.diag([0.2, 1.5])))[0].sum() * math.exp(-0.3)
    assert run.method == "exact" and close_in_mean(run.metrics.final_I, 5 * survival)
    assert set(run.metrics.final_I) == set(range(6))
    assert set(run.metrics.final_seen) == {0, 2, 3}


@pytest.mark.parametrize("method", ["exact", "heun"])
def test_a_pulse_moves_whole_people_and_keeps_its_mean(method):
    plant = people(
        ["X ->: X"], {"X": 1, "S": 1000, "V": 0, "A": 7}, events=[{"at": 1, "do": "S -> V: 0.6*S; A ->: 0.1*A"}]
    )
    run = ec.simulate(plant, t_final=2, paths=4000, method=method)
    assert set(run.metrics.final_V) == {600} and set(run.metrics.final_A) == {6, 7}
    assert close_in_mean(run.metrics.final_A, 6.3)


def test_a_rate_may_wander():
    plant = people(["-> X: exp(b)"], {"X": 0, "b": 0}, equations={"b": "0.5*dW"})
    run = ec.simulate(plant, t_final=4, paths=20_000)
    assert run.method == "exact" and close_in_mean(run.metrics.final_X, 8 * (math.exp(0.5) - 1))
    assert close_in_mean(run.metrics.final_b**2, 1)


@pytest.mark.parametrize(
    ("flows", "start", "method"),
    [
        (["I -> R: I"], {"I": 2000, "R": 0}, "exact"),
        (["I -> R: I"], {"I": 2001, "R": 0}, "heun"),
        (["I -> R: I"], {"I": 20.5, "R": 0}, "heun"),
        (["I -> R: (1 + 0.1*dW)*I"], {"I": 20, "R": 0}, "heun"),
        (["-> I: 100", "I ->: I"], {"I": 0}, "exact"),
        (["-> I: 1e5", "I ->: I"], {"I": 0}, "heun"),
        (["-> I: 2*I", "I ->: I"], {"I": 1}, "heun"),
    ],
)
def test_the_default_is_exact_where_counts_stay_small(flows, start, method):
    from epictrl.simulation.setup import read_setup

    assert read_setup(people(flows, start), None, None, 30).method == method


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (ec.Plant(["I ->: I"], x0=[3]), "demographic_noise=True"),
        (people(["I ->: I"], [2.5]), "I starts at 2.5"),
        (people(["I ->: I + I*dW"], [2]), "dW in the flow I ->"),
    ],
)
def test_what_is_no_jump_process_is_refused(plant, message):
    with pytest.raises(ec.InputError, match=message):
        ec.simulate(plant, t_final=1, method="exact")


def test_growth_without_end_is_stopped():
    with pytest.raises(ec.SimulationError, match="use method='heun'"):
        ec.simulate(people(["-> I: 5*I"], [100]), t_final=200, method="exact")
