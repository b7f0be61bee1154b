"""A problem's expressions as CasADi functions of one cell of a collocation grid."""

import functools
import math
from types import ModuleType
from typing import Any

import numpy as np
import sympy as sp

from epictrl.controllers.optimal.kinks import Kink, lifted
from epictrl.controllers.optimal.problem import Expressions
from epictrl.errors import import_extra
from epictrl.model.evaluation import SMOOTH, NumpyOps, evaluate, symbols_in
from epictrl.model.names import TIME

# A rate may jump in time at either end of a cell, so the ends are looked at from just inside.
_INSIDE = 1e-8
PLACES = np.array([_INSIDE, (4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1 - _INSIDE])
"""A cell's start and its three Radau points, as shares of its length."""


def casadi() -> ModuleType:
    return import_extra("casadi", "direct", "Direct optimal control, and MPC,")


class CasadiOps(NumpyOps):
    """Lets `evaluate` build SX expressions."""

    def __init__(self) -> None:
        self._ca = ca = casadi()
        renamed = {"absolute": "fabs", "maximum": "fmax", "minimum": "fmin"}
        for name in (*SMOOTH.values(), "sqrt", "power", "sign", "floor", *renamed):
            setattr(self, name, getattr(ca, renamed.get(name, name)))

    def number(self, value: sp.Expr) -> Any:
        return self._ca.SX(float(super().number(value)))

    def where(self, condition: Any, then: Any, otherwise: Any) -> Any:
        # CasADi masks the branch not taken, so a NaN there does not spread.
        return self._ca.if_else(condition, then, otherwise)


class CellModel:
    """The functions from which a transcription is assembled.

    Attributes:
        watched: What is bounded along the path: each constraint's excess, then the quantity whose peak counts.
        rows: For each value that `cell` watches, its index in `watched`.
        cell: (start time, length, states at PLACES, inputs at both ends, parameters, the positive part of each of the
            `kinks` at each collocation point) to the collocation defects, the cell's share of the cost and of each
            budget, the watched values, and the kinks' levels.
        end: (T, states, parameters) to the terminal cost, the excess of each terminal constraint, and their slopes.
        jacobians: (t, states, inputs, parameters) to those of the drift, by states and by inputs.
        start_weights: How the cell's first state enters the slope at each collocation point.
    """

    def __init__(self, model: Expressions, kinks: tuple[Kink, ...]) -> None:
        ca, n, m = casadi(), len(model.states), len(model.inputs)
        t, x, u, p = ca.SX.sym("t"), ca.SX.sym("x", n), ca.SX.sym("u", m), ca.SX.sym("p", len(model.params))
        z, parts = ca.SX.sym("z", len(kinks)), [sp.Dummy() for _ in kinks]
        symbols = [TIME, *model.states, *model.inputs, *model.params, *parts]
        values = dict(zip(symbols, ca.vertsplit(ca.vertcat(t, x, u, p, z)), strict=True))

        def column(expressions: list[sp.Expr]) -> Any:
            return ca.vertcat(ca.SX(0, 1), *evaluate(expressions, values, CasadiOps()))

        self.watched = [limit.excess for limit in model.constraints] + ([] if model.peak is None else [model.peak])
        smooth = {kink: lifted(kink, part) for kink, part in zip(kinks, parts, strict=True)}
        rates = column([*model.drift, *(each.xreplace(smooth) for each in model.rates[n:])])
        outputs = [rates[:n], rates[n:], column(self.watched), column([kink.level for kink in kinks])]
        point = ca.Function("point", [t, x, u, p, z], outputs)
        ends = [column([model.terminal_cost]), column([limit.excess for limit in model.terminal_constraints])]
        ends.append(ca.jacobian(ca.vertcat(*ends), x))
        self.end = ca.Function("terminal", [t, x, p], ends)
        self.jacobians = ca.Function("slopes", [t, x, u, p], [ca.jacobian(rates[:n], x), ca.jacobian(rates[:n], u)])

        slopes, _, weights = ca.collocation_coeff(ca.collocation_points(3, "radau"))
        self.start_weights = slopes.full()[0]
        step, states, inputs = ca.SX.sym("step"), ca.SX.sym("states", n, 4), ca.SX.sym("inputs", m, 2)
        positive = ca.SX.sym("positive", len(kinks), 3)
        at = [
            point(
                t + place * step, states[:, k], (1 - place) * inputs[:, 0] + place * inputs[:, 1], p, positive[:, k - 1]
            )
            for k, place in enumerate(PLACES.tolist())
        ]
        drift, running = (ca.horzcat(*(each[part] for each in at[1:])) for part in (0, 1))
        # An input can jump at a cell's start, so what depends on one is watched there too.
        mixed = [k for k, each in enumerate(self.watched) if set(model.inputs).intersection(symbols_in([each]))]
        self.rows = np.array([*range(len(self.watched))] * 3 + mixed, dtype=int)
        watched = ca.vertcat(*(each[2] for each in at[1:]), *(at[0][2][k] for k in mixed))
        results = [ca.vec(states @ slopes - step * drift), step * running @ weights, watched]
        results.append(ca.vertcat(*(each[3] for each in at[1:])))
        self.cell = ca.Function("cell", [t, step, ca.vec(states), ca.vec(inputs), p, ca.vec(positive)], results)


cell_model = functools.lru_cache(maxsize=32)(CellModel)
