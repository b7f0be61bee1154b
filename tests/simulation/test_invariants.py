import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epictrl as ec

STATES = "ABCD"
RATES = ["{k}", "{k}*{a}", "{k}*{a}*{b}", "{k}*sqrt({a})", "{k}*({a} - {b})", "{k}*{b}*sin(3*t)", "{k}*({a} > 0.2)"]


@st.composite
def closed_plants(draw):
    noise = draw(st.sampled_from(["", "white", "demographic"]))
    flows = []
    for _ in range(draw(st.integers(1, 5))):
        a, b = draw(st.permutations(STATES))[:2]
        rate = draw(st.sampled_from(RATES)).format(a=a, b=b, k=draw(st.sampled_from([0.1, 1, 4])))
        white = draw(st.sampled_from([" + 0.5*dW1", f" + {a}*dW2"])) if noise == "white" else ""
        flows.append(f"{a} -> {b}: {rate}{white}")
    plant = ec.Plant(flows, demographic_noise=noise == "demographic")
    return plant.with_start([draw(st.sampled_from([0, 0.01, 1])) for _ in plant.states])


@settings(max_examples=30)
@given(closed_plants(), st.sampled_from([None, None, "euler", "milstein"]))
def test_random_closed_plants_stay_positive_conserve_and_ignore_threads(plant, method):
    with warnings.catch_warnings(action="ignore", category=ec.EpictrlWarning):
        one, two = (ec.simulate(plant, t_final=2, paths=300, dt=0.05, method=method, threads=n) for n in (1, 2))
    assert min(each.min() for each in one.states.values()) >= 0
    assert sum(one.states.values()) == pytest.approx(sum(plant.x0.values()), abs=1e-9)
    assert one.metrics.equals(two.metrics)
    assert all(np.array_equal(one.var[name], two.var[name]) for name in plant.states)
