"""Groups of plants with events, regimes, stages, delays, series, equations and labels, and sums over groups."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epictrl as ec
from epictrl.model import TIME, evaluate, parse, symbol
from epictrl.model.rewriting import in_regime

pytestmark = pytest.mark.filterwarnings("error::epictrl.errors.EpictrlWarning")

CONTACTS = np.array([[2.0, 1.0], [4.0, 3.0]])
S0, I0 = np.array([790.0, 180.0]), np.array([10.0, 20.0])
SIZES = S0 + I0
FORCE = CONTACTS @ (I0 / SIZES)
START = {"S": S0, "I": I0, "R": 0}


def sir(infection="beta*S*I/N", recovery="gamma*I", more=(), **options):
    usual = {"params": {"beta": 0.1, "gamma": 0.2}, "definitions": {"N": "S + I + R"}, "infected": ["I"]}
    merged = {key: usual[key] | options.pop(key, {}) for key in ("params", "definitions")}
    return ec.Plant([f"S -> I: {infection}", f"I -> R: {recovery}", *more], **usual | merged | options)


def split(plant, groups=2, **options):
    return ec.stratify(plant, groups, CONTACTS, **{"rows": "participants", "x0": START, **options})


def at_start(plant, expressions, time=0.0):
    start = {symbol(name): amount for name, amount in plant.x0.items()} | {TIME: time}
    return np.array(evaluate(expressions, plant.param_values | start), float)


def rates(plant, stem, time=0.0):
    """The drift of a state in each group, at the start."""
    return at_start(plant, [plant.drift[plant.states.index(f"{stem}[{i}]")] for i in range(2)], time)


def with_past(plant, text):
    return parse(
        text, {name: plant.parse(name) for name in (*plant.states, *plant.params, "N[0]", "N[1]")}, delays=True
    )


def test_sum_in_the_given_plant_is_the_total_over_groups():
    one = sir(
        "beta*exp(-alarm)*S*I/N",
        "gamma*I*sum(1)/(1 + sum(w*I/sum(N)))",
        params={"w": 1},
        definitions={"alarm": "sum (I)/100"},
    )
    plant = split(one, params={"w": [2, 3]})
    assert rates(plant, "S") == pytest.approx(-0.1 * math.exp(-0.3) * S0 * FORCE)
    assert rates(plant, "R") == pytest.approx(0.2 * I0 * 2 / (1 + 80 / 1000))
    again = ec.stratify(plant, 3, np.eye(3), rows="contacts", x0=plant.x0)
    assert at_start(again, [again.parse("alarm[1][2]")]) == pytest.approx(0.9)


def test_infection_through_a_sum_alone_leaves_the_matrix_unused():
    with pytest.warns(ec.EpictrlWarning, match="contact matrix has no effect"):
        assert rates(split(sir("beta*S*sum(I)/sum(N)")), "S") == pytest.approx(-0.1 * S0 * 30 / 1000)


def test_sum_in_laws_costs_capacities_and_integrals():
    plant = split(sir(recovery="gamma*I + u*I", inputs={"u": (0, 1)}), shared=["u"])
    rule = ec.Feedback({"u": "sum(I)/sum(N)"})

    def by_hand(_, x):
        S, I = x[:2], x[2:4]
        new, u = 0.1 * S * (CONTACTS @ (I / SIZES)), I.sum() / 1000
        return [*-new, *(new - (0.2 + u) * I), u * I.sum()]

    times = np.linspace(0, 30, 3001)
    truth = solve_ivp(by_hand, (0, 30), [*S0, *I0, 0], t_eval=times, rtol=1e-10, atol=1e-10).y
    run = ec.simulate(plant, rule, t_final=30, integrals={"treated": "sum(u*I)"})
    assert run.metrics.treated[0] == pytest.approx(truth[4, -1], rel=1e-6)
    peak = truth[2:4].sum(axis=0).max()
    assert truth[2:4].max() < 0.99 * peak
    for level, exceedance in ((0.99 * peak, 1), (1.01 * peak, 0)):
        results = ec.compare(plant, {"rule": rule}, t_final=30, capacity={"sum(I)": level})
        assert results.table.exceedance.tolist() == [exceedance]
    plans = [ec.PontryaginSweep.design(plant, cost=f"{ill} + 300*u^2", t_final=10) for ill in ("sum(I)", "I[0] + I[1]")]
    assert plans[0].cost == plans[1].cost


def test_each_group_has_its_own_stages_with_the_same_mean_stay():
    more = ["I ->: alpha*I", "S ->: mu*S", "I ->: mu*I"]
    one = sir(more=more, params={"alpha": 0.05, "mu": 0.01}, stages={"I": 3})
    plant = split(one, params={"gamma": [0.2, 0.1]})
    assert plant.stages == {f"I[{i}]": (f"I_1[{i}]", f"I_2[{i}]", f"I_3[{i}]") for i in range(2)}
    assert plant.to_dict()["stages"] == {"I[0]": 3, "I[1]": 3}
    onward = 3 * (np.array([0.2, 0.1]) + 0.05)
    assert rates(plant, "I_1") == pytest.approx(0.1 * S0 * FORCE - (onward + 0.01) * I0)
    assert rates(plant, "I_2") == pytest.approx(onward * I0)
    assert at_start(plant, [plant.parse("sum(I)"), plant.parse("sum(I_2)")]) == pytest.approx([30, 0])


def test_single_stages_can_spread_and_start():
    plant = split(sir("beta*S*2*I_2/N", stages={"I": 2}), x0={"S": S0, "I_1": 0, "I_2": I0, "R": 0})
    assert rates(plant, "S") == pytest.approx(-0.2 * S0 * FORCE)


def test_one_chain_of_regimes_for_all_groups():
    one = sir(regimes={"rates": [[0, 0.1], [0.3, 0]], "params": {"beta": [0.1, 0.5]}, "start": 1})
    plant = split(one, params={"beta[0]": 0.2})
    assert plant.regimes == one.regimes
    for regime, beta in enumerate([0.2, 0.5]):
        assert rates(in_regime(plant, regime), "S") == pytest.approx(-beta * S0 * FORCE)
    for params in ({"beta": [1, 2]}, {"beta[0]": [1, 2]}):
        with pytest.raises(ec.InputError, match="switches with the regime"):
            split(one, params=params)


def test_series_and_dates_are_common_to_all_groups():
    mobility = pd.Series([1, 0.5, 0.5], pd.to_datetime(["2020-10-05", "2020-10-08", "2020-12-01"]))
    one = sir("m*beta*(1 + (t > '2020-10-15'))*S*I/N", series={"m": mobility}, start_date="2020-10-05")
    plant = split(one)
    assert plant.start_date == one.start_date
    for time, factor in ((1, 1), (5, 0.5), (11, 1)):
        assert rates(plant, "S", time) == pytest.approx(-0.1 * factor * S0 * FORCE)
    with pytest.raises(ec.InputError, match="m is a series"):
        split(one, params={"m": [1, 2]})


def test_a_state_with_an_equation_belongs_to_the_person_at_risk():
    one = sir("exp(b)*beta*S*I/N", equations={"b": "-b + 0.2*dW", "cases": "exp(b)*beta*S*I/N"})
    plant = split(one, x0=START | {"b": [-1, 2], "cases": 0}, sizes=SIZES)
    assert plant.noises == ("dW[0]", "dW[1]")
    assert rates(plant, "cases") == pytest.approx(np.exp([-1, 2]) * 0.1 * S0 * FORCE)
    assert rates(plant, "S") == pytest.approx(-rates(plant, "cases"))


def test_a_shared_equation():
    options = {"definitions": {"pull": "2*gamma"}, "x0": {"S": 0.9, "I": 0.1, "R": 0, "b": -3}}
    one = sir("exp(b)*beta*S*I/N", equations={"b": "-pull*b + sum(I) + dW"}, **options)
    plant = split(one, shared=["b"], x0=None, sizes=SIZES)
    assert plant.noises == ("dW",) and (plant.x0["b"], plant.x0["I[1]"]) == (-3, pytest.approx(20))
    assert at_start(plant, plant.drift)[plant.states.index("b")] == pytest.approx(1.2 + 100)
    with pytest.raises(ec.InputError, match=r"equation for b is one for all groups, but uses gamma.*sum\(gamma\)"):
        split(one, shared=["b"], x0=None, params={"gamma": [1, 2]})
    with pytest.raises(ec.InputError, match="b is shared, so it has one start"):
        split(one, shared=["b"], x0=START | {"b": [0, 1]})


def test_a_delayed_infection_mixes_as_the_infection_did():
    def delayed(leaving):
        flows = ["S -> E: beta*S*I/N", f"E -> I: {leaving}", "I -> R: gamma*I"]
        options = {"params": {"beta": 0.1, "gamma": 0.2}, "definitions": {"N": "S + E + I + R"}}
        return split(ec.Plant(flows, infected=["E", "I"], **options), x0=START | {"E": 0})

    for leaving in ("past(beta*S*I/N, 5)", "beta*past(S, 5)*past(I, 5)/past(N, 5)"):
        plant = delayed(leaving)
        flow = next(flow for flow in plant.flows if flow.arrow == "E[1] -> I[1]")
        assert flow.rate == with_past(plant, "beta*past(S[1], 5)*past(C[1,0]*I[0]/N[0] + C[1,1]*I[1]/N[1], 5)")
    with pytest.raises(ec.InputError, match="E -> I holds a delayed contact"):
        delayed("beta*past(S, 5)*past(I, 5)/N")


def test_a_delay_around_a_whole_rate_of_infection_leaves_the_susceptible_in_their_group():
    plant = split(sir("past(beta*S*I/N, 2)"))
    met = " + ".join(
        f"C[0,{j}]*past(I[{j}], 2)/(past(S[{j}], 2) + past(I[{j}], 2) + past(R[{j}], 2))" for j in range(2)
    )
    assert plant.flows[0].rate == with_past(plant, f"beta*past(S[0], 2)*({met})")
    assert split(sir("past(beta*S*I/N, 2)"), mixing="past(I/N, 2)") == plant


def test_a_flow_that_repeats_the_infection_is_warned_of():
    with pytest.warns(ec.EpictrlWarning, match="-> total repeats a rate of infection"):
        split(sir(more=["-> total: beta*S*I/N"]), x0=None)
    split(sir("beta*S*I", more=["S ->: gamma*N*S"]), x0=None)


def events_of(events, **options):
    one = sir(events=events, equations={"b": 0}, params={"T": 7}, inputs=["u"], start_date="2020-10-05")
    return split(one, x0=None, **options).to_dict()["events"]


def test_an_event_is_one_if_its_trigger_is_the_same_for_all_groups():
    vaccinate = ["S[0] -> R[0]: u[0]*S[0]", "S[1] -> R[1]: u[1]*S[1]"]
    assert events_of({"at": [3, "2020-11-01"], "do": "S -> R: u*S"}) == [{"at": [3, "2020-11-01"], "do": vaccinate}]
    assert events_of({"every": "T", "do": "S -> R: u*S"}, params={"T": [7, 14]}) == [
        {"every": f"T[{i}]", "do": vaccinate[i]} for i in range(2)
    ]
    assert events_of({"when": "I/N > 0.1", "do": "b = 1"}) == [
        {"when": f"I[{i}]/N[{i}] > 0.1", "do": f"b[{i}] = 1"} for i in range(2)
    ]
    assert events_of({"when": "sum(I) > 9", "do": "S -> R: u*S; b = b + 1"}, shared=["b"]) == [
        {"when": "total > 9", "do": [*vaccinate, "b = b + 1"]}
    ]


def test_each_group_has_its_own_random_events_unless_they_are_shared():
    imports = {"rate": 0.1, "do": "-> I: 5"}
    assert events_of(imports) == [{"rate": 0.1, "do": f"-> I[{i}]: 5"} for i in range(2)]
    assert events_of(imports, shared=["event 1"]) == [{"rate": 0.1, "do": ["-> I[0]: 5", "-> I[1]: 5"]}]
    assert events_of({"rate": 0.1, "do": "b = 1"}, shared=["b"]) == [{"rate": 0.1, "do": "b = 1"}]


@pytest.mark.parametrize(
    ("event", "shared", "cause"),
    [
        ({"when": "I > 9", "do": "b = 1"}, "b", "fires in each group by itself, but changes b"),
        ({"rate": 1, "do": "b = 1; -> I: 1"}, "b", "Add 'event 1' to shared"),
        ({"rate": "I", "do": "-> I: 1"}, "event 1", "rate of event 1 is one for all groups, but uses I"),
        ({"at": 1, "do": "b = u"}, "b", "does to b is one for all groups, but uses u"),
        ({"at": 1, "do": "b = 1"}, "event 1", "Unknown .* 'event 1' in shared"),
        ({"at": 1, "do": "b = 1"}, "S", "Unknown .* 'S' in shared"),
    ],
)
def test_events_with_no_plain_meaning_are_refused(event, shared, cause):
    with pytest.raises(ec.InputError, match=cause):
        events_of(event, shared=[shared])


def test_events_act_on_each_group_in_a_run():
    events = [{"at": 2, "do": "S -> V: p*S"}, {"when": "sum(I) < 15", "do": "I -> V: I"}]
    plant = split(sir(events=events, params={"beta": 0, "p": 0}), params={"p": [0.5, 0.1]}, x0=START | {"V": 0})
    row = ec.simulate(plant, None, t_final=10).metrics.iloc[0]
    assert [row["final_V[0]"], row["final_V[1]"]] == pytest.approx(S0 * [0.5, 0.1] + I0 / 2, rel=1e-5)


def test_groups_are_shown_by_their_names():
    one = sir(inputs=["u", "v"], labels={"I": "infectious people", "v": "tests", "gamma": "recovery", "beta": "risk"})
    plant = split(one, ["children", "adults"], shared=["v"], params={"gamma": [1, 2]})
    expected = {"S": "S", "I": "infectious people", "R": "R", "u": "u", "gamma": "recovery"}
    assert plant.labels == {"v": "tests", "beta": "risk"} | {
        f"{name}[{i}]": f"{label}, {group}"
        for name, label in expected.items()
        for i, group in enumerate(["children", "adults"])
    }
    assert split(sir()).labels == {} and split(one).labels["I[1]"] == "infectious people, group 1"
    table = pd.DataFrame(CONTACTS, ["north", "south"], ["north", "south"])
    assert ec.stratify(sir(), 2, table, rows="participants").labels["S[1]"] == "S, south"
