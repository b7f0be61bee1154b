import math

import numpy as np
import pytest
from scipy import stats

import epictrl as ec

DECAY = ec.Plant(["I -> R: 0.1*I + u"], inputs={"u": (0, 100)}, infected=["I"], x0={"I": 1000, "R": 0})


def seeing(**streams):
    return ec.Observation(streams=streams)


def left(time):
    return 1000 * np.exp(-0.1 * np.maximum(time, 0))


@pytest.mark.parametrize(("method", "dt"), [("adaptive", None), ("heun", 0.01)])
def test_reports_describe_the_plant_as_it_was(method, dt):
    reports = seeing(
        ill=ec.Stream("I", period=2, delay=3, fraction=0.5),
        weekly=ec.Stream("new(I -> R)", period=7, delay=2.5),
        total=ec.Stream("cumulative(R)", delay=1),
        days=ec.Stream("new(0.5*I)", period=7),
    )
    run = ec.simulate(DECAY, times=np.arange(22), observation=reports, method=method, dt=dt)
    days, weeks = run.time // 2 * 2, run.time // 7 * 7
    assert run.signals["ill"][0] == pytest.approx(0.5 * left(days - 3))
    assert run.signals["weekly"][0] == pytest.approx(left(weeks - 9.5) - left(weeks - 2.5))
    assert run.signals["total"][0] == pytest.approx(1000 - left(run.time - 1))
    assert run.signals["days"][0] == pytest.approx(5 * (left(weeks - 7) - left(weeks)))
    assert list(run.integrals) == ["cases"] and not any("tally" in name for name in run.metrics)


@pytest.mark.parametrize("method", ["exact", "heun"])
def test_an_incidence_counts_the_people_who_really_moved(method):
    plant = ec.Plant(
        ["E -> I: E", "I -> R: 0.3*I + u"],
        events=[{"at": 1.5, "do": "E -> I: 0.5*E; I -> R: 3"}],
        stages={"I": 2},
        inputs={"u": (0, 50)},
        demographic_noise=True,
        x0={"E": 40, "I": 0, "R": 0},
    )
    reports = seeing(onsets=ec.Stream("new(E -> I)"), out=ec.Stream("new(I -> R)"), ill=ec.Stream("new(I)"))
    run = ec.simulate(plant, ec.Schedule({"u": 9}), times=range(6), paths=50, observation=reports, method=method)
    assert run.signals["onsets"].cumsum(axis=1) == pytest.approx(40 - run.states["E"])
    assert run.signals["out"].cumsum(axis=1) == pytest.approx(run.states["R"])
    assert np.array_equal(run.signals["ill"], run.signals["onsets"])


def reported(stream, level=1.0, paths=20_000, **options):
    plant = ec.Plant(["X ->: 0"], params={"rho": 0.5}, x0=[level], start_date="2020-10-07")
    options = {"times": [1], "dt": 1, "method": "euler"} | options
    return ec.simulate(plant, paths=paths, keep=paths, observation=seeing(y=stream), **options)


@pytest.mark.parametrize(
    ("stream", "level", "law"),
    [
        (ec.Stream("X", dispersion=math.inf), 0.7, stats.poisson(0.7)),
        (ec.Stream("X", dispersion=math.inf, fraction=0.4), 1e5, stats.poisson(4e4)),
        (ec.Stream("X", dispersion=0.5), 30, stats.nbinom(0.5, 0.5 / 30.5)),
        (ec.Stream("X", samples=12), 0.9, stats.binom(12, 0.9)),
        (ec.Stream("X", samples=10**6), 0.02, stats.binom(10**6, 0.02)),
    ],
)
def test_counts_are_whole_and_have_their_distribution(stream, level, law):
    counts = reported(stream, level).signals["y"][:, 0]
    assert counts.min() >= 0 and np.array_equal(counts, np.round(counts))
    edges = np.unique(law.ppf(np.linspace(0.02, 0.98, 15)))
    edges = edges[law.sf(edges) > 0]
    chances = np.diff([0, *law.cdf(edges), 1])
    found = np.bincount(np.searchsorted(edges, counts), minlength=len(chances))
    assert stats.chisquare(found, chances * len(counts)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("stream", "law"),
    [
        (ec.Stream("X", noise=0.5), stats.lognorm(math.sqrt(math.log(1.25)), scale=1 / math.sqrt(1.25))),
        (ec.Stream("X", error=2), stats.norm(1, 2)),
        (ec.Stream("X", fraction=(0.2, 0.6)), stats.uniform(0.2, 0.4)),
    ],
)
def test_other_errors_have_their_distribution(stream, law):
    assert stats.kstest(reported(stream).signals["y"][:, 0], law.cdf).pvalue > 1e-3


def test_a_fraction_can_be_an_uncertain_parameter():
    run = reported(ec.Stream("X", fraction="rho"), paths=5, uncertain={"rho": stats.beta(2, 3)})
    assert np.array_equal(run.signals["y"][:, 0], run.draws["rho"])


def test_weekdays_follow_the_calendar():
    run = reported(ec.Stream("X", weekdays=[1, 2, 3, 4, 5, 6, 7]), level=4, paths=1, times=range(7))
    assert run.signals["y"][0] == pytest.approx([3, 4, 5, 6, 7, 1, 2])


def test_reports_depend_on_the_seed_alone():
    stream = ec.Stream("X", dispersion=3, fraction=(0.5, 1))
    few, many = (reported(stream, 50, paths, times=range(5), threads=k).signals["y"] for paths, k in ((3, 1), (300, 2)))
    assert np.array_equal(few, many[:3])
    assert not np.array_equal(few, reported(stream, 50, 3, times=range(5), seed=1).signals["y"])


@pytest.mark.parametrize(
    "law",
    [
        ec.Feedback({"u": "0.05*I"}, period=2),
        ec.SampledFeedback(0.05, period=2),
        ec.PythonFeedback(lambda t, x: 0.05 * x["I"], period=2),
    ],
)
def test_a_stream_of_a_state_is_a_late_report(law):
    late = ec.simulate(DECAY, law, t_final=20, observation=ec.Observation(delay=3, fraction=0.5))
    streamed = ec.simulate(DECAY, law, t_final=20, observation=seeing(I=ec.Stream("I", delay=3, fraction=0.5)))
    assert streamed.states["I"] == pytest.approx(late.states["I"])
    assert "I_reported" in streamed.signals


def test_any_rule_can_read_a_stream():
    reports = seeing(out=ec.Stream("new(I -> R)", period=7))
    tiers = ec.simulate(
        DECAY, ec.Tiers("out", [400], [0, 5], period=7), times=[6, 7, 14], t_final=15, observation=reports
    )
    steady = ec.simulate(DECAY, ec.Feedback({"u": "5*(out > 400)"}), times=[6, 7, 14], t_final=15, observation=reports)
    assert tiers.inputs["u"].tolist() == steady.inputs["u"].tolist() == [[0, 5, 0]]


@pytest.mark.parametrize(
    "law", [ec.SampledFeedback(1, 1), ec.Feedback({"u": "infected"}), ec.MPC("I + u^2", horizon=4, period=1)]
)
def test_a_law_that_reads_a_state_is_offered_an_estimate(law):
    with pytest.raises(ec.InputError, match=r"sees only the streams out.*Estimated"):
        ec.simulate(DECAY, law, t_final=1, observation=seeing(out="new(I -> R)"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"counts": "new(R -> I)"}, "Unknown flow 'R -> I' in the stream y"),
        ({"counts": "new(I -> R"}, "closing bracket"),
        ({"counts": "new()"}, "the plant has none"),
        ({"counts": "J"}, "Unknown name 'J' in the stream y"),
        ({"counts": "I", "dispersion": 0}, "For Poisson counts"),
        ({"counts": "I", "dispersion": 3, "noise": 0.1}, "one kind of error"),
        ({"counts": "I", "fraction": 40}, "40% is 0.4"),
        ({"counts": "I", "weekdays": [1] * 5}, "seven factors"),
        ({"counts": "I", "weekdays": [1] * 7, "period": 7}, "daily reports"),
        ({"counts": "I", "period": 1e-7}, "limit of 100,000 reports"),
        ({"counts": "I", "dealy": 1}, "Did you mean 'delay'"),
    ],
)
def test_refusal(arguments, message):
    with pytest.raises(ec.InputError, match=message):
        ec.simulate(DECAY, t_final=1, observation=seeing(y=arguments))


def test_a_report_that_is_undefined_is_named():
    with pytest.raises(ec.SimulationError, match="stream y is infinite or NaN"):
        ec.simulate(DECAY, t_final=1, observation=seeing(y="I/R"))


SIS = ec.Plant(["S -> I: 0.3*S*I", "I -> S: 0.15*I + u"], inputs={"u": (0, None)}, infected=["I"], x0=[0.99, 0.01])


def test_a_proof_for_late_reports_covers_the_same_stream(tmp_path):
    plain = ec.certify(SIS, ec.SampledFeedback(0.4, 1), observation=ec.Observation(delay=2, fraction=0.5))
    reports = seeing(ill=ec.Stream("I", period=0.5, delay=2, fraction=0.5), unread=ec.Stream("new()", dispersion=2))
    proof = ec.certify(SIS, ec.Feedback({"u": "0.4*ill"}, period=1), observation=reports)
    assert proof.status == "certified" and proof.values["delay_star"] == pytest.approx(plain.values["delay_star"])
    assert "sees only the streams ill, unread" in proof.summary()
    assert any("Every sample falls on a publication" in each for each in proof.assumptions)
    proof.save(tmp_path / "proof.json")
    reopened = ec.load_certificate(tmp_path / "proof.json")
    assert reopened.verify() and reopened.observation == reports


@pytest.mark.parametrize(
    ("stream", "period", "reason"),
    [
        (ec.Stream("new()"), 1, "streams of present states"),
        (ec.Stream("I", dispersion=5), 1, "not the errors of ill"),
        (ec.Stream("I", fraction=(0.1, 1)), 1, "not the errors of ill"),
        (ec.Stream("I", period=7), 1, "multiple of that of ill"),
        (ec.Stream("I"), None, "once a period"),
    ],
)
def test_other_streams_are_not_certified(stream, period, reason):
    proof = ec.certify(SIS, ec.Feedback({"u": "0.2*ill"}, period=period), observation=seeing(ill=stream))
    assert proof.status == "inconclusive" and reason in proof.reason
