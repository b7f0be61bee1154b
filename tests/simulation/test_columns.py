"""A law can look numbers up, and the kernel finds what NumPy does."""

import numpy as np
import pytest

import epictrl as ec
from epictrl.loop.law import Law, law_symbol
from epictrl.model import evaluate, symbol
from epictrl.model.functions import Entry, Place
from epictrl.model.tabulated import Column
from epictrl.native import compile_expressions, replay

COLUMN, X = law_symbol("column"), symbol("x")


@pytest.mark.parametrize("size", [1, 2, 3, 8, 37])
def test_places_and_entries_stay_within_the_column(size):
    knots = np.arange(size) ** 2.0
    column, lookups = Column(knots), [Place(COLUMN, X), Entry(COLUMN, X)]
    compiled = compile_expressions(lookups, [X], [COLUMN])
    for x in [-np.inf, -1, *knots, *(knots + 0.3), 1e300, np.inf]:
        expected = [np.interp(x, knots, np.arange(size)), knots[int(np.clip(x, 0, size - 1))]]
        assert compiled([x], [float(column)]) == pytest.approx(expected)
        assert evaluate(lookups, {X: np.float64(x), COLUMN: column}) == pytest.approx(expected)
    assert compiled([np.nan], [float(column)]).tolist() == [0, 0]


@pytest.mark.parametrize("from_tables", [False, True])
def test_each_lane_looks_up_its_own_state(monkeypatch, from_tables):
    if from_tables:
        monkeypatch.setattr(replay, "MOST_UNROLLED", 0)
    plant = ec.Plant(equations={"x": f"dW + {1 + from_tables}*u"}, inputs=["u"], x0=[0])
    knots = np.array([-2, -0.5, 0.1, 3])
    law = Law(output={"u": Place(COLUMN, X) - 2}, columns={COLUMN: Column(knots)})
    run = ec.simulate(plant, law, t_final=1, paths=20)
    assert run.inputs["u"] == pytest.approx(np.interp(run.states["x"], knots, [-2, -1, 0, 1]))
