"""Capacities with noise, proved by a chain, against closed forms and a simulator that shares no code with epictrl."""

import json
import math

import numpy as np
import pytest
from scipy.stats import norm

import epictrl as ec
from epictrl.certificates.asking import asked_setting
from epictrl.certificates.check.theorems.capacity.chain import Chain
from epictrl.certificates.check.theorems.capacity.decisions import Decisions, Mode
from epictrl.certificates.check.theorems.capacity.outbreak import Outbreak
from epictrl.exact.intervals import Interval
from epictrl.exact.obstacles import NotProved
from epictrl.loop.closed import ClosedLoop

LATE = ec.Observation(delay=3)
RULE = ec.Feedback({"u": "0.8*(I > 0.002)"}, period=7)
AROUND = [0.0019999, 0.0020001]


def sir(*more, infection="(1 - u)*(0.3 + 0.05*dW)*S*I", start=None):
    flows = [f"S -> I: {infection}", "I -> R: 0.1*I", *more]
    return ec.Plant(flows, inputs={"u": (0, 1)}, infected=["I"], x0={"S": 0.9995, "I": 0.0005, "R": 0} | (start or {}))


GEOMETRIC = ec.Plant(
    equations={"I": "(0.2 - 0.3*u)*I + 0.08*I*dW"}, inputs={"u": (0, 1)}, infected=["I"], x0={"I": 0.0005}
)


def risk_of(chain, plant, rule, observation, t_final):
    setting = asked_setting(plant, None, None, 0.05, t_final)
    return float(chain.risk(Outbreak(ClosedLoop.of(plant, rule, observation), setting)))


def simulate(move, rule, start, days, delay, period=7, error=0.0, paths=4000, per_day=10):
    """The peaks of each state. The cases come first, and `rule` sees their report and its own memory."""
    rng, memory = np.random.default_rng(3), {}
    x = np.outer(start, np.ones(paths))
    seen, highest, spread = [x[0]], x, math.sqrt(math.log1p(error**2))
    for day in range(days):
        if day % period == 0:
            u = rule(seen[max(day - delay, 0)] * rng.lognormal(-(spread**2) / 2, spread, paths), day, memory)
        for _ in range(per_day):
            x = move(x, u, 1 / per_day, rng.normal(0, per_day**-0.5, paths))
            highest = np.maximum(highest, x)
        seen.append(x[0])
    return highest


def geometric_move(x, u, dt, dw):
    return x * np.exp((0.2 - 0.3 * u - 0.08**2 / 2) * dt + 0.08 * dw)


def sir_move(x, u, dt, dw):
    cases, susceptible, hospital = x
    spread = (1 - u) * 0.05 * susceptible
    new = cases * np.exp(((1 - u) * 0.3 * susceptible - 0.1 - spread**2 / 2) * dt + spread * dw)
    ill = (cases + new) / 2 * dt
    return np.array([new, susceptible + cases - new - 0.1 * ill, hospital + 0.01 * ill - 0.1 * hospital * dt])


def threshold(report, day, memory):
    return 0.8 * (report > 0.002)


def held_and_released(report, day, memory):
    on, since = memory.get("on", False), memory.get("since", -99)
    memory["on"] = (report > 0.002) | (on & ((report > 0.0014) | (day < since + 21)))
    memory["since"] = np.where(memory["on"] & ~np.asarray(on), day, since)
    return 0.8 * memory["on"]


@pytest.mark.parametrize(("u", "level"), [(0, 0.012), (0.6, 0.001), (1, 0.00055)])
def test_a_fixed_input_gives_the_law_of_a_brownian_maximum(u, level):
    rule = ec.Feedback({"u": f"{u} + (I > 5)"}, period=7)
    drift, spread, gap = 0.2 - 0.3 * u - 0.08**2 / 2, 0.08 * math.sqrt(14), math.log(level / 0.0005)
    truth = norm.sf(gap, 14 * drift, spread) + math.exp(2 * drift * gap / 0.08**2) * norm.sf(gap, -14 * drift, spread)
    risk = risk_of(Chain("I", level, 0.002, 1900, 6, [4.0]), GEOMETRIC, rule, None, 14)
    assert truth <= risk <= 1.35 * truth


@pytest.mark.parametrize(
    ("rule", "own", "bands", "delay", "error"),
    [
        (RULE, threshold, AROUND, 0, 0),
        (RULE, threshold, AROUND, 3, 0),
        (RULE, threshold, AROUND, 7, 0),
        (RULE, threshold, AROUND, 10, 0),
        (RULE, threshold, AROUND, 3, 0.4),
        (ec.Tiers("I", [0.002], [0, 0.8], 7, 0.7, 21), held_and_released, [0.0013999, 0.0014001, *AROUND], 3, 0),
    ],
)
def test_the_risk_is_near_the_simulated_one_for_each_timing(rule, own, bands, delay, error):
    [peaks] = simulate(geometric_move, own, [0.0005], 70, delay, error=error)
    level, seen = float(np.quantile(peaks, 0.8)), ec.Observation(delay=delay, noise=error)
    assert 0.19 <= risk_of(Chain("I", level, 0.004, 1500, 5, bands), GEOMETRIC, rule, seen, 70) <= 0.4


def test_a_tie_that_floats_may_miss_is_taken_both_ways():
    rule = ec.Feedback({"u": "0.9*(u + step >= 0.8)"}, params={"step": 0.1}, period=7)
    law = Decisions(Outbreak(ClosedLoop.of(GEOMETRIC, rule), asked_setting(GEOMETRIC, None, None, 0.05, 7)), "I", [])
    after = law.after(Mode(((Interval.of(0.7),),), ()), 0)
    assert {mode.queue[-1] for mode in after} == {(Interval.of(0),), (Interval.of(0.9),)}


def test_the_work_below_the_lowest_cell_counts_towards_the_limit():
    plant = ec.Plant(equations={"I": "-u*I + 0.015*I*dW"}, inputs={"u": (0, 1)}, infected=["I"], x0={"I": 0.0005})
    with pytest.raises(NotProved, match="too many slices"):
        risk_of(Chain("I", 0.01, 1e-4, 2, 10, []), plant, ec.Feedback({"u": "0.01*(I > 0.002)"}, period=7), None, 35000)


@pytest.fixture(scope="module")
def proof():
    plant = sir("-> H: 0.01*I", "H ->: 0.1*H", start={"H": 0})
    return ec.certify(plant, RULE, capacity={"I": 0.02, "H": 0.002}, t_final=84, observation=LATE)


def test_the_level_is_within_half_again_of_the_simulated_peak(proof, tmp_path):
    cases, _, hospital = simulate(sir_move, threshold, [0.0005, 0.9995, 0], 84, 3)
    least = proof.values["least_capacity"]
    assert proof.covers_start and ec.load_certificate(proof.save(tmp_path / "proof.json")).verify()
    assert ((cases > least["I"]) | (hospital > least["H"])).mean() <= 0.05
    assert least["I"] <= 1.3 * np.quantile(cases, 0.95)


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"level": 0.009}, "inconclusive"),
        ({"bands": []}, "inconclusive"),
        ({"cells": 20}, "inconclusive"),
        ({"depth": 1}, "inconclusive"),
        ({"bands": [0.003, 0.002]}, "must rise"),
        ({"pool": ["S"]}, "no noise"),
        ({"pool": ["S", "S"]}, "distinct"),
        ({"state": "R"}, "in proportion"),
        ({"level": 1e-4}, "start between"),
        ({"level": 1e308, "width": 1e-4, "cells": 4000, "pool_cuts": [k / 64 for k in range(1, 64)]}, "too"),
    ],
)
def test_an_edited_chain_fails(proof, changes, fault, tmp_path):
    data = json.loads(proof.to_json())
    data["evidence"]["proof"]["covers"] = []
    data["evidence"]["proof"]["chain"] |= {"width": 0.02, "cells": 200} | changes
    (tmp_path / "edited.json").write_text(json.dumps(data))
    assert fault in ec.load_certificate(tmp_path / "edited.json").faults()[0]


@pytest.mark.parametrize(
    ("plant", "reason"),
    [(sir("-> I: 1e-5"), "in proportion"), (sir("I -> R: 0.01*I*dW2"), "no noise"), (sir("S -> R: 0.01"), "empty")],
)
def test_what_a_chain_does_not_cover_is_refused(plant, reason):
    with pytest.raises(NotProved, match=reason):
        risk_of(Chain("I", 0.02, 0.02, 200, 5, AROUND, ("S", "I"), [0.9]), plant, RULE, LATE, 70)
