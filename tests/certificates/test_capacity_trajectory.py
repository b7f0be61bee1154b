"""Capacities without noise, proved along the loop's own trajectory, against SciPy's solution and closed forms."""

import dataclasses
import math
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import epictrl as ec
from epictrl.certificates.search.provers.capacity import prover
from epictrl.exact.box import Box
from epictrl.exact.obstacles import NotProved
from epictrl.exact.taylor import Field, Spot
from epictrl.model import TIME, symbol

LATE = ec.Observation(delay=3)
X, K = symbol("x"), symbol("k")


@pytest.fixture(scope="module", autouse=True)
def trajectory_alone():
    """The other arguments take time, and could hide a fault in this one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(prover.CapacityProver, "_lowest", lambda *_: None)
        patch.setattr(prover, "find_chain", lambda *_: None)
        yield


def plant_of(*flows, cases=0.0005, **options):
    start = {"S": 1 - cases, "I": cases} | dict.fromkeys(options.pop("empty", "R"), 0)
    return ec.Plant(list(flows), inputs={"u": (0, 1)}, x0=start, **{"infected": ["I"]} | options)


SIR = plant_of("S -> I: (1 - u)*0.3*S*I", "I -> R: 0.1*I")


def sir_rates(t, x, u):
    return [-(1 - u) * 0.3 * x[0] * x[1], (1 - u) * 0.3 * x[0] * x[1] - 0.1 * x[1]]


def weekly(law):
    return ec.Feedback({"u": law}, period=7)


def peaks(rates, start, rule, weeks, delay=3):
    """Of each state, where `rule` gives the input from the late state, the week's first day and the last input."""
    days, u = [np.array(start, dtype=float)], 0.0
    highest = days[0]
    for week in range(weeks):
        u = rule(days[max(7 * week - delay, 0)], 7 * week, u)
        times = np.linspace(7 * week, 7 * week + 7, 141)
        course = solve_ivp(rates, times[[0, -1]], days[-1], t_eval=times, args=(u,), rtol=1e-10, atol=1e-14).y
        days += list(course.T[20::20])
        highest = np.maximum(highest, course.max(axis=1))
    return highest


def assert_sharp(proof, **truth):
    assert proof.covers_start and proof.values["risk"] == 0, proof.reason
    for name, peak in truth.items():
        assert peak * (1 - 1e-8) <= proof.values["least_capacity"][name] <= 1.01 * peak


@pytest.fixture(scope="module")
def proof():
    return ec.certify(SIR, weekly("0.8*(I > 0.002)"), capacity={"I": 0.009}, t_final=70, observation=LATE)


def test_the_level_is_the_peak_of_the_own_start(proof, tmp_path):
    assert_sharp(proof, I=peaks(sir_rates, [0.9995, 0.0005], lambda x, t, u: 0.8 * (x[1] > 0.002), 10)[1])
    assert proof.claim == "From the plant's own start, I <= 0.009 at all times up to t = 70."
    assert ec.load_certificate(proof.save(tmp_path / "proof.json")).verify()


def test_it_does_not_carry_over_to_another_start_or_delay(proof):
    assert dataclasses.replace(proof, plant=SIR.with_start({"S": 0.9992, "I": 0.0008, "R": 0})).faults()
    assert dataclasses.replace(proof, observation=ec.Observation(delay=7)).faults()
    noisy = plant_of("S -> I: (1 - u)*(0.3 + 1e-9*dW)*S*I", "I -> R: 0.1*I")
    assert dataclasses.replace(proof, plant=noisy).faults()


@pytest.mark.parametrize(
    ("law", "rule"),
    [
        (weekly("200*I"), lambda x, t, u: min(200 * x[1], 1)),
        (
            weekly("0.8*(I > 0.002 or (u > 0 and t > 0 and I > 0.0015))"),
            lambda x, t, u: 0.8 * (x[1] > 0.002 - u / 1600),
        ),
        (weekly("0.8*(I > 0.002 and t < 28)"), lambda x, t, u: 0.8 * (x[1] > 0.002 and t < 28)),
        (ec.Tiers("I", [0.002], [0, 0.8], 7, hold=35), lambda x, t, u: 0.8 * (14 <= t < 49 or x[1] > 0.002)),
    ],
    ids=["proportional", "last input", "clock", "holding time"],
)
def test_the_law_is_followed_with_its_memory(law, rule):
    proof = ec.certify(SIR, law, capacity={"I": 0.5}, t_final=84, observation=LATE)
    assert_sharp(proof, I=peaks(sir_rates, [0.9995, 0.0005], rule, 12)[1])


@pytest.mark.parametrize(
    ("law", "fraction", "inputs"),
    [
        ("0.8*(I >= 0.00035 or t > 0)", 0.7, [0, 0.8, 0.8]),
        ("0.7*(t < 7) + (t == 7)*(u + 0.1) + 0.9*(t > 7 and u >= 0.8)", 1, [0.7, 0.8, 0]),
        ("0.8*(V >= 6.9999999)", 1, [0, 0, 0.8]),
    ],
    ids=["first report", "last input", "solved state"],
)
def test_a_tie_that_floats_may_miss_is_taken_both_ways(law, fraction, inputs):
    plant = plant_of("S -> I: (1 - u)*0.3*S*I", "I -> R: 0.1*I", "-> V: 1", empty="RV")
    proof = ec.certify(plant, weekly(law), capacity={"I": 0.5}, t_final=21, observation=ec.Observation(0, fraction))
    missed = peaks(sir_rates, [0.9995, 0.0005], lambda x, t, u: inputs[t // 7], 3)[1]
    assert missed <= proof.values["least_capacity"]["I"] <= 1.2 * missed


@pytest.mark.parametrize("law", ["0.8*(I >= 0.0005 and t < 7)", "0.8*(floor(t/7) == 0)", "0.8*(t == 0 or u < 0.8)"])
def test_a_tie_that_floats_meet_exactly_stays_sharp(law):
    proof = ec.certify(SIR, weekly(law), capacity={"I": 0.5}, t_final=14)
    assert_sharp(proof, I=peaks(sir_rates, [0.9995, 0.0005], lambda x, t, u: 0.8 * (t == 0), 2)[1])


def test_vaccination_alone_and_a_state_that_never_drains():
    plant = plant_of("S -> I: 0.3*S*I", "I -> D: 0.1*I", "S -> V: u*S", empty="DV")

    def rates(t, x, u):
        return [-0.3 * x[0] * x[1] - u * x[0], 0.3 * x[0] * x[1] - 0.1 * x[1], 0.1 * x[1]]

    _, cases, dead = peaks(rates, [0.9995, 0.0005, 0], lambda x, t, u: 0.05 * (x[1] > 0.002), 12)
    proof = ec.certify(plant, weekly("0.05*(I > 0.002)"), capacity={"I": 0.1, "D": 0.5}, t_final=84, observation=LATE)
    assert_sharp(proof, I=cases, D=dead)


def test_a_season_and_hidden_carriers():
    infection = "S -> A: (1 - u)*0.3*(1 + 0.5*sin(t/10))*S*(I + A)"
    plant = plant_of(infection, "A -> I: 0.1*A", "I -> R: 0.3*I", empty="AR", infected=["A", "I"])

    def rates(t, x, u):
        new = (1 - u) * 0.3 * (1 + 0.5 * math.sin(t / 10)) * x[0] * (x[1] + x[2])
        return [-new, 0.1 * x[2] - 0.3 * x[1], new - 0.1 * x[2]]

    proof = ec.certify(plant, weekly("0.9*(I > 0.002)"), capacity={"I": 0.2}, t_final=56, observation=LATE)
    assert_sharp(proof, I=peaks(rates, [0.9995, 0.0005, 0], lambda x, t, u: 0.9 * (x[1] > 0.002), 8)[1])


def test_a_range_of_parameters_holds_for_one_that_switches():
    plant = plant_of("S -> I: beta*S*I", "I -> R: 0.1*I", "S -> R: u*S", params={"beta": 0.3})
    options = {"capacity": {"I": 0.1}, "t_final": 56, "uncertain": {"beta": (0.29, 0.31)}}
    level = ec.certify(plant, ec.Feedback({"u": 0.04}), **options).values["least_capacity"]["I"]

    def rates(t, x, switch):
        new = (0.31 if t < switch else 0.29) * x[0] * x[1]
        return [-new - 0.04 * x[0], new - 0.1 * x[1]]

    worst = max(peaks(rates, [0.9995, 0.0005], lambda x, t, u, day=day: day, 8)[1] for day in (0, 14, 56))
    assert worst <= level <= 1.1 * worst


def test_a_flow_that_is_limited_is_not_followed_as_if_it_were_free():
    """Free, the flow would take J below 0, and that would hold I down."""
    flows = ["-> I: I*(0.1 + J)", "J ->: 0.05"]
    plant = ec.Plant(flows, infected=["I"], x0={"I": 1, "J": 0.05})
    proof = ec.certify(plant, capacity={"I": 2}, t_final=20)
    assert proof.status == "inconclusive" and "trajectory" not in proof.evidence.get("proof", {})


@pytest.mark.parametrize(
    ("rate", "solution"),
    [
        (X * (1 - X), lambda t: 1 / (1 + math.exp(-t))),
        (sp.cos(TIME) * X, lambda t: math.exp(math.sin(t)) / 2),
        (sp.exp(-X), lambda t: math.log(t + math.exp(0.5))),
        (-1 / (20 * X), lambda t: math.sqrt(0.25 - t / 10)),
        (sp.sqrt(X), lambda t: (t / 2 + math.sqrt(0.5)) ** 2),
        (sp.tanh(X), lambda t: math.asinh(math.sinh(0.5) * math.exp(t))),
    ],
)
@pytest.mark.parametrize(("order", "widest"), [(1, 0.3), (3, 0.01), (10, 1e-7)])
def test_steps_hold_the_closed_form(rate, solution, order, widest):
    field, spot, length = Field({X: rate}, order), Spot.of([Fraction(1, 2)]), Fraction(1, 10)
    for k in range(10):
        arc = field.step(spot, k * length, length, Box({}))
        spot, [during] = arc.end, arc.ranges(1, 3)
        assert solution((k + 0.5) / 10) in during
    [end] = spot.ranges()
    assert end.low - 1e-15 <= solution(1) <= end.high + 1e-15 and end.high - end.low < widest


def test_a_step_holds_both_ends_of_a_parameter_and_refuses_a_blow_up():
    start, length = Spot.of([Fraction(1)]), Fraction(1, 2)
    [end] = Field({X: K * X}, 6).step(start, Fraction(0), length, Box({K: (-1, 0.5)})).end.ranges()
    assert math.exp(-0.5) in end and math.exp(0.25) in end
    with pytest.raises(NotProved):
        Field({X: X**2}, 6).step(start, Fraction(0), Fraction(1), Box({}))
