"""A supply handed out in a fixed order."""

import numpy as np
import pytest

import epictrl as ec

SUPPLY = "sum(v*S) <= 10"


def clinic(flow="v*S", most=0.05, **more):
    """Nobody is infected, so the doses alone move people."""
    flows = ["S -> I: S*I/1000", "I ->: I", f"S -> V: {flow}"]
    one = ec.Plant(flows, inputs={"v": (0, most)}, infected=["I"], **more)
    start = {"S": [300, 300, 100], "I": 0, "V": 0}
    with pytest.warns(ec.EpictrlWarning):
        return ec.stratify(one, ["young", "middle", "old"], np.eye(3), rows="participants", x0=start)


def vaccinated(plant, rule, t_final):
    return ec.simulate(plant, rule, t_final=t_final).metrics.filter(like="final_V").loc[0].tolist()


@pytest.mark.parametrize(
    "order", ["descending", [2, 1, 0], range(2, -1, -1), ["old", "middle", "young"], ["v[2]", 1, "young"]]
)
def test_what_the_oldest_cannot_take_passes_to_the_next(order):
    old = 100 * (1 - np.exp(-0.05 * 10))
    assert vaccinated(clinic(), ec.Priority(SUPPLY, order), 10) == pytest.approx([0, 100 - old, old], abs=1e-4)


def test_a_tier_is_served_alike_and_those_left_out_get_nothing():
    assert vaccinated(clinic(), ec.Priority(SUPPLY, [["young", "old"]]), 4) == pytest.approx([30, 0, 10], abs=1e-4)
    assert vaccinated(clinic(), ec.Priority(SUPPLY, "together"), 7) == pytest.approx([30, 30, 10], abs=1e-4)


@pytest.mark.parametrize(("flow", "supply"), [("v", "sum(v) <= 10"), ("v*S", SUPPLY)])
def test_without_a_bound_a_group_is_emptied_and_no_dose_is_lost(flow, supply):
    found = vaccinated(clinic(flow, None), ec.Priority(supply, "descending"), 30)
    assert found == pytest.approx([0, 200, 100], abs=1e-3)


def test_most_limits_each_group_by_its_own_state():
    rule = ec.Priority("sum(v) <= 10", "descending", most="k*S", params={"k": 0.05})
    expected = vaccinated(clinic(), ec.Priority(SUPPLY, "descending"), 40)
    assert vaccinated(clinic("v", None), rule, 40) == pytest.approx(expected, rel=1e-5)


def test_the_supply_may_be_a_series_and_lower_bounds_come_first():
    plant = clinic(series={"m": {0: 4, 5: 8, 10: 8}}).with_bounds({"v[0]": (0.01, 0.05)})
    young, middle, old = vaccinated(plant, ec.Priority("sum(v*S) <= m", "descending"), 10)
    assert (young, young + middle + old) == pytest.approx((300 * (1 - np.exp(-0.1)), 60), rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"order": "oldest"}, "oldest first is 'descending'"),
        ({"order": []}, "must list the groups"),
        ({"order": {0, 1}}, "must list the groups"),
        ({"order": [0.5]}, "whole number"),
        ({"order": [3]}, "group 3"),
        ({"order": ["olde"]}, "'old'"),
        ({"order": ["old", 2]}, r"v\[2\] twice"),
        ({"supply": 10}, "must be an inequality"),
        ({"supply": "sum(v*S)"}, "must be an inequality"),
        ({"supply": "sum(S) <= 10"}, "holds no input"),
        ({"supply": "sum(v^2) <= 10"}, "not linear"),
        ({"supply": "sum(v*S) >= 10"}, "eases"),
        ({"supply": "v[0] <= 1 and v[1] <= 1"}, "one supply"),
        ({"most": "v/2"}, "cannot use an input"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    with pytest.raises(ec.InputError, match=message):
        ec.Priority(**{"supply": SUPPLY, "order": "ascending", **arguments}).law(clinic())
