"""Fits against published values, and against counts drawn from SciPy's solution of a known model."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import epictrl as ec
from epictrl.errors import EpictrlWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::epictrl.errors.EpictrlWarning")

SHARED = Path(__file__).parents[3] / "shared/data"
needs_outside_data = pytest.mark.skipif(not SHARED.exists(), reason="these counts belong to others and are not here")

SIR = ec.Plant(
    ["S -> I: (beta + sigma*dW)*S*I/N", "I -> R: gamma*I"],
    params={"beta": 1, "gamma": 0.5, "N": 10_000, "sigma": 0.05},
    infected=["I"],
    x0={"S": 9990, "I": 10, "R": 0},
)
TRUTH = {"beta": 0.5, "gamma": 0.2}
GUESS = {"beta": 1.0, "gamma": 0.5}
DAYS = pd.date_range("2024-01-01", periods=61)


def solution(beta=0.5, gamma=0.2, infected=10):
    def rates(_, x):
        return [-beta * x[0] * x[1] / 1e4, beta * x[0] * x[1] / 1e4 - gamma * x[1]]

    S, I = solve_ivp(rates, (0, 60), [1e4 - infected, infected], "DOP853", np.arange(61), rtol=1e-12, atol=1e-10).y
    return pd.DataFrame({"ill": I, "total": 1e4 - S, "cases": -np.diff(S, prepend=np.nan)}, index=DAYS)


EXACT = solution()


def counted(seed, k=20):
    generator, means = np.random.default_rng(seed), EXACT[["ill", "cases"]].iloc[1:]
    table = pd.DataFrame(generator.negative_binomial(k, k / (k + means)), means.index, means.columns)
    return table.assign(total=table["cases"].cumsum())


def fit(table, observe, estimate=GUESS, plant=SIR, **options):
    return ec.fit(plant, table, observe, estimate, **{"t0": DAYS[0], "starts": 1, **options})


@needs_outside_data
@pytest.mark.parametrize(
    ("likelihood", "beta", "gamma"), [("negative_binomial", 1.7266, 0.5410), ("least_squares", 1.6692, 0.4435)]
)
def test_the_boarding_school(likelihood, beta, gamma):
    table = ec.read_cases(SHARED / "boarding_school_1978.csv")
    found = ec.fit(
        SIR.with_params(N=763), table, {"I": "in_bed"}, GUESS, x0=[762, 1, 0], t0="1978-01-21", likelihood=likelihood
    )
    assert found.params == pytest.approx({"beta": beta, "gamma": gamma}, abs=6e-5)


@needs_outside_data
def test_italys_first_weeks():
    with pytest.warns(EpictrlWarning, match="cumulative"):
        table = ec.read_cases(SHARED / "dpc-covid19-ita-andamento-nazionale.csv")
    found = ec.fit(
        SIR.with_params(N=6e7, gamma=0.1),
        table,
        {"cumulative()": "totale_casi"},
        {"beta": 0.5, "I": 200},
        x0={"S": "N - I"},
        end="2020-03-12",
    )
    # So early the plant grows exponentially, and the fit is a log-linear negative-binomial regression.
    counts = table["totale_casi"].diff()["2020-02-25":"2020-03-12"].to_numpy()

    def misfit(p):
        k, mean = np.exp(p[2]), np.exp(p[0] + p[1] * np.arange(len(counts)))
        return -stats.nbinom.logpmf(counts, k, k / (k + mean)).sum()

    regression = optimize.minimize(misfit, [5, 0.2, 2], method="Nelder-Mead", options={"xatol": 1e-7})
    assert found.params["beta"] - 0.1 == pytest.approx(regression.x[1], abs=2e-4)
    assert found.log_likelihood == pytest.approx(-regression.fun, abs=0.01)


@pytest.mark.parametrize(
    ("observe", "table"),
    [
        ({"I": "ill"}, EXACT),
        ({"new(S -> I)": "cases"}, EXACT),
        ({"new(I)": "Cases"}, EXACT.drop(DAYS[[5, 6, 20]])),
        ({"new()": "cases"}, EXACT.iloc[1:57].groupby(DAYS[7:57:7].repeat(7)).sum()),
        ({"cumulative(beta*S*I/N)": "total"}, EXACT.iloc[[0, 3, 4, 10, 30, 31, 60]] + 500),
        ({"I + R": "total"}, EXACT.mask(EXACT > 8000)),
    ],
    ids=["prevalence", "incidence", "absent rows", "weekly", "cumulative", "blanks"],
)
def test_exact_counts_give_back_the_parameters(observe, table):
    assert fit(table, observe, likelihood="least_squares").params == pytest.approx(TRUTH, rel=1e-5)


def test_a_start_and_a_reporting_fraction_from_two_series():
    table = solution(infected=25).assign(cases=lambda exact: 0.4 * exact["cases"])
    found = fit(
        table,
        {"I": "ill", "rho*new(S -> I)": "cases"},
        {**GUESS, "I": 5, "rho": 0.8},
        x0={"S": "N - I - R", "R": "0*I"},
        bounds={"rho": (0, 1)},
        likelihood="least_squares",
    )
    assert found.params == pytest.approx({**TRUTH, "I": 25, "rho": 0.4}, rel=1e-5)
    assert found.plant.x0 == pytest.approx({"S": 9975, "I": 25, "R": 0}, rel=1e-5)
    assert found.plant.params["sigma"] == 0.05
    assert set(found.box) == {"beta", "gamma"}
    draws = found.from_normals(np.ones((1, 4)))
    assert draws["S"] + draws["I"] == pytest.approx(1e4)


def test_a_range_of_dates_and_the_unit_of_time():
    spoiled = EXACT.copy()
    spoiled.iloc[:10], spoiled.iloc[41:] = 1, 1
    options = {"start": "11 Jan 2024", "end": DAYS[40].date(), "likelihood": "least_squares"}
    found = fit(spoiled, {"I": "ill"}, {"beta": 3, "gamma": 2}, time_unit="week", **options)
    assert found.params == pytest.approx({"beta": 3.5, "gamma": 1.4}, rel=1e-5)
    assert list(found.observed.index) == list(DAYS[10:41])
    np.testing.assert_allclose(found.predicted, found.observed, rtol=1e-5)


def test_an_incidence_starts_one_interval_before_its_first_row():
    found = fit(EXACT.iloc[1:], {"new()": "cases"}, t0=None, likelihood="least_squares")
    assert found.t0 == DAYS[0]
    assert found.params == pytest.approx(TRUTH, rel=1e-5)


def test_intervals_cover_the_truth_at_about_their_level():
    fits = [fit(counted(seed), {"new()": "cases"}, TRUTH, level=0.8) for seed in range(60)]
    for name, value in TRUTH.items():
        covered = sum(each.intervals[name][0] < value < each.intervals[name][1] for each in fits)
        assert stats.binomtest(covered, 60, 0.8).pvalue > 0.01
    assert np.median([each.dispersion["cases"] for each in fits]) == pytest.approx(20, rel=0.25)


def test_least_squares_intervals_are_those_of_a_linear_regression():
    times = np.arange(8.0)
    values = 2 - 0.5 * times + np.random.default_rng(1).normal(0, 0.1, 8)
    line = ec.Plant(equations={"x": "slope"}, params={"slope": 0})
    found = ec.fit(
        line, pd.Series(values, times, name="y"), {"x": "y"}, {"slope": 0, "x": 1}, likelihood="least_squares"
    )
    known = stats.linregress(times, values)
    reach = stats.t.ppf(0.975, 6) * np.array([-1, 1])
    np.testing.assert_allclose(found.intervals["slope"], known.slope + reach * known.stderr, rtol=1e-5)
    np.testing.assert_allclose(found.intervals["x"], known.intercept + reach * known.intercept_stderr, rtol=1e-5)


def test_a_poisson_rate_under_a_known_input():
    plant = ec.Plant(["-> X: rate*(1 + u)"], params={"rate": 1}, inputs=["u"], x0=[0])
    table = pd.DataFrame({"n": [9, 12, 10, 19, 22]}, index=[1, 2, 3, 4, 5])
    doubled = ec.Schedule({"u": [(0, 0), (3, 1)]})
    found = ec.fit(plant, table, {"new(X)": "n"}, ["rate"], likelihood="poisson", controller=doubled)
    assert found.params["rate"] == pytest.approx(72 / 7)
    np.testing.assert_allclose(found.intervals["rate"], 72 / 7 * np.exp(stats.norm.ppf([0.025, 0.975]) / 72**0.5), 1e-5)
    assert found.log_likelihood == pytest.approx(stats.poisson.logpmf(table["n"], found.predicted["n"]).sum())


def test_a_contact_rate_from_counts_by_group():
    base = ec.Plant(["S -> I: 0.1*S*I", "I ->: 0.2*I"], infected=["I"])
    plant = ec.stratify(base, 2, [[4, 1], [1, 2]], rows="participants", x0={"S": [0.99, 1], "I": [0.01, 0]})

    def rates(_, x):
        infections = 0.1 * x[:2] * (np.array([[4, 1], [0.3, 2]]) @ x[2:])
        return [*-infections, *(infections - 0.2 * x[2:])]

    susceptible = solve_ivp(rates, (0, 40), plant.start(), t_eval=np.arange(41), rtol=1e-11, atol=1e-13).y[1]
    table = pd.DataFrame({"old": -np.diff(susceptible)}, index=np.arange(1, 41))
    found = ec.fit(plant, table, {"new(S[1] -> I[1])": "old"}, ["C[1,0]"], likelihood="least_squares", starts=1)
    assert found.params["C[1,0]"] == pytest.approx(0.3, rel=1e-5)


def test_several_starts_rescue_a_hopeless_guess():
    guess, bounds = {"beta": 0.01, "gamma": 4.9}, {"beta": (0.01, 5), "gamma": (0.01, 5)}
    found = fit(EXACT, {"I": "ill"}, guess, bounds=bounds, starts=6, likelihood="least_squares")
    assert found.params == pytest.approx(TRUTH, rel=1e-5)


def test_a_guess_made_for_shares_is_rescaled_for_head_counts():
    found = fit(counted(0), {"I": "ill"}, plant=SIR.with_params(N=1), starts=2)
    assert found.params == pytest.approx({"beta": 0.5e-4, "gamma": 0.2}, rel=0.05)


def test_a_bound_is_kept_by_the_estimate_and_the_draws():
    with pytest.warns(EpictrlWarning, match="beta lies on its bound"):
        found = fit(counted(0), {"I": "ill"}, {"beta": 0.3, "gamma": 0.1}, bounds={"beta": (0.1, 0.45)})
    assert found.params["beta"] == pytest.approx(0.45)
    draws = found.from_normals(np.random.default_rng(0).normal(size=(500, 2)))["beta"]
    assert draws.max() <= 0.45
    assert len(set(draws)) == 500


def test_only_a_ratio_can_be_known():
    with pytest.warns(EpictrlWarning, match="cannot tell beta and N apart"):
        found = fit(counted(0), {"I": "ill"}, {**GUESS, "N": 2e4})
    assert found.intervals["beta"] == (0, np.inf)
    assert found.intervals["gamma"] == pytest.approx((0.2, 0.2), abs=0.02)
    json.dumps(found.to_dict(), allow_nan=False)
    with pytest.raises(InputError, match="do not determine beta and N"):
        found.from_normals(np.zeros((1, 3)))


def test_early_growth_shows_only_a_difference():
    with pytest.warns(EpictrlWarning, match="cannot tell beta and gamma apart"):
        found = fit(counted(0), {"I": "ill"}, end=DAYS[9])
    assert found.params["beta"] - found.params["gamma"] == pytest.approx(0.3, abs=0.08)
    assert found.intervals["beta"][0] < TRUTH["beta"] < found.intervals["beta"][1]


def test_a_second_maximum_is_named():
    plant = ec.Plant(equations={"x": "-(a - 1)^2*x"}, params={"a": 0}, x0=[1])
    table = pd.DataFrame({"y": np.exp(-0.25 * np.arange(9)) + np.resize([0.01, -0.01], 9)})
    with pytest.warns(EpictrlWarning, match="apart from another"):
        ec.fit(plant, table, {"x": "y"}, {"a": 0.4}, bounds={"a": (0, 2)}, starts=6, likelihood="least_squares")


def test_doubtful_counts_are_warned_of():
    with pytest.warns(EpictrlWarning, match="times the variance of Poisson"):
        fit(counted(0), {"I": "ill"}, likelihood="poisson")
    with pytest.warns(EpictrlWarning, match="holds fractions"):
        fit(EXACT, {"I": "ill"})
    table = counted(0)
    table.loc[DAYS[50], "total"] += 300
    with pytest.warns(EpictrlWarning, match="falls on 2024-02-21"):
        found = fit(table, {"cumulative()": "total"})
    assert found.observed["total"].sum() == table["cases"].iloc[1:].sum()


def test_a_simulation_draws_from_the_fit_jointly():
    found = pickle.loads(pickle.dumps(fit(counted(1), {"new()": "cases"})))
    draws = ec.simulate(found.plant.with_params(sigma=0), None, t_final=1, paths=4000, uncertain=found).draws
    np.testing.assert_allclose(np.quantile(draws["beta"], [0.025, 0.975]), found.intervals["beta"], rtol=0.005)
    correlation = np.corrcoef(np.log(draws["beta"]), np.log(draws["gamma"]))[0, 1]
    assert correlation == pytest.approx(found.correlation.loc["beta", "gamma"], abs=0.02)
    assert correlation > 0.5


@pytest.mark.parametrize("likelihood", ["negative_binomial", "least_squares"])
def test_the_plot_shows_the_counts_in_their_band(likelihood):
    table = counted(2).rename(columns={"ill": "$ill^$"})
    first, second = fit(table, {"I": "$ill^$", "cumulative()": "total"}, likelihood=likelihood).plot()
    first.figure.canvas.draw()
    np.testing.assert_array_equal(first.lines[0].get_ydata(), table["$ill^$"])
    np.testing.assert_allclose(second.lines[0].get_ydata(), table["cases"].iloc[1:])
    assert first.lines[1].get_ydata().max() == pytest.approx(EXACT["ill"].max(), rel=0.1)
    pyplot.close(first.figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observe": {"I": "il"}}, "Unknown column 'il'. Did you mean 'ill'"),
        ({"observe": {"J": "ill"}}, "Unknown name 'J'"),
        ({"observe": {"new(S -> R)": "cases"}}, "Unknown flow"),
        ({"observe": {"new(I": "cases"}}, "closing bracket"),
        ({"estimate": {"betta": 1}}, "Did you mean 'beta'"),
        ({"estimate": {"sigma": 1}}, "not in the plant's drift"),
        ({"bounds": {"beta": (2, 3)}}, "within its bounds"),
        ({"likelihood": "poison"}, "Did you mean 'poisson'"),
        ({"start": "2025-01-01"}, "No row lies between"),
        ({"start": "01/02/2024"}, "must be a date"),
        ({"t0": DAYS[5], "start": DAYS[2]}, "t0 comes after"),
        ({"end": DAYS[2]}, "2 count.* cannot determine 2"),
        ({"table": -counted(0)}, "negative on 2024-01-02"),
        ({"table": counted(0).iloc[[0, 1, 1, 2]]}, "two rows for 2024-01-03"),
        ({"table": counted(0).reset_index(names="date")}, r"set_index\('date'\)"),
        ({"x0": {"S": "5 - I"}}, "start of S.*negative"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(InputError, match=message):
        fit(**{"table": counted(0), "observe": {"I": "ill"}, **options})


def test_mistakes_that_would_give_confident_nonsense():
    plant = ec.Plant(["I -> D: k*I"], params={"k": 0.1}, infected=["I"], x0=[1000, 0])
    dead = 1000 * (1 - np.exp(-0.1 * np.arange(20)))
    table = pd.DataFrame({"dead": dead.round(), "ill": (1000 - dead).round()}, index=np.arange(20.0))
    with pytest.warns(ec.EpictrlWarning, match=r"observe 'cumulative\(D\)'"):
        ec.fit(plant, table, {"D": "dead"}, ["k"], starts=1)
    with pytest.warns(ec.EpictrlWarning) as caught:
        ec.fit(plant.with_start(I=1), table, {"I": "ill"}, ["k"], starts=1)
    assert any("same units" in str(each.message) for each in caught)
    for observe, estimate, message in [
        ({"incidence": "ill"}, ["k"], "rate at one instant"),
        ({"ill": "I"}, ["k"], "Turn it round"),
        ({"I": "ill"}, {"k": (0, 1)}, "range in bounds"),
    ]:
        with pytest.raises(ec.InputError, match=message):
            ec.fit(plant, table, observe, estimate)
