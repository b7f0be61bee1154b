"""A problem's expressions as CasADi functions of one cell of a collocation grid."""

import functools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
import sympy as sp

from epictrl.controllers.optimal.expressions import Expressions
from epictrl.controllers.optimal.jumps import Jump
from epictrl.controllers.optimal.kinks import Kink, lifted
from epictrl.errors import import_extra
from epictrl.loop.law import Array
from epictrl.model.evaluation import SMOOTH, NumpyOps, evaluate
from epictrl.model.names import TIME

# A rate may jump in time at either end of a cell, so the ends are looked at from just inside.
_INSIDE = 1e-8
PLACES = np.array([_INSIDE, (4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1 - _INSIDE])
"""A cell's start and its three Radau points, as shares of its length."""
# With these, each gap is about a twelfth of the cell. A peak that slips through is 30 times lower than with PLACES.
_BETWEEN = np.interp([1 / 2, *(1 + np.arange(1, 6) / 6), *(2 + np.arange(1, 4) / 4)], range(4), PLACES).tolist()
_MOST_WATCHED_CLOSELY = 4


def casadi() -> ModuleType:
    return import_extra("casadi", "direct", "Direct optimal control")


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

    A series is no function of CasADi's: its values come in as `data`. `flags` pick one of the `jumps`, or none.

    Attributes:
        rows: For each value that `cell` watches, its index in `Expressions.watched`. They are, in order, the values at
            each collocation point, at the cell's start, if it watches `closely` at times in between, and at its firing.
        cell: (start time, length, states at PLACES, inputs at both ends, parameters, data at PLACES, flags, the
            positive part of each of the `kinks` at each collocation point) to the collocation defects, the cell's
            share of the cost and of each budget, the watched values, and the kinks' levels. A jump comes first.
        end: (T, states, parameters, data) to the terminal cost, the excess of each terminal constraint, and their
            slopes.
        jacobians: (t, states, inputs, parameters, data) to those of the drift, by states and by inputs.
        jump_slopes: (t, states, inputs, parameters, data, flags) to the Jacobian of the new states, the charges and
            what the firing watches, by states and by inputs.
        start_weights: How the cell's first state enters the slope at each collocation point.
    """

    def __init__(
        self, model: Expressions, kinks: tuple[Kink, ...], jumps: tuple[Jump, ...], closely: bool = False
    ) -> None:
        ca, n, m = casadi(), len(model.states), len(model.inputs)
        t, x, u, p = ca.SX.sym("t"), ca.SX.sym("x", n), ca.SX.sym("u", m), ca.SX.sym("p", len(model.params))
        d, flags = ca.SX.sym("data", len(model.series)), ca.SX.sym("flags", len(jumps))
        z, parts = ca.SX.sym("z", len(kinks)), [sp.Dummy() for _ in kinks]
        symbols = [TIME, *model.states, *model.inputs, *model.params, *model.series, *parts]
        values = dict(zip(symbols, ca.vertsplit(ca.vertcat(t, x, u, p, d, z)), strict=True))

        def column(expressions: Sequence[sp.Expr]) -> Any:
            return ca.vertcat(ca.SX(0, 1), *evaluate(expressions, values, CasadiOps()))

        self._jumps = jumps
        self._along = [k for k, each in enumerate(model.watched) if model.applies_throughout(each)]
        # An input can jump at a cell's start, so what depends on one is watched there too.
        self._mixed = [k for k in self._along if model.inputs_in([model.watched[k]])]
        self.at_firings = [k for k in range(len(model.watched)) if any(j.watched[k] is not None for j in jumps)]
        on_states = [k for k in self._along if k not in self._mixed]
        inner = _BETWEEN if closely and len(on_states) <= _MOST_WATCHED_CLOSELY else []
        self._between = on_states * len(inner)
        self.rows = np.array(self._along * 3 + self._mixed + self._between + self.at_firings, dtype=int)

        smooth = {kink: lifted(kink, part) for kink, part in zip(kinks, parts, strict=True)}
        rates = column([*model.drift, *(each.xreplace(smooth) for each in model.rates[n:])])
        outputs = [rates[:n], rates[n:], column(model.watched), column([kink.level for kink in kinks])]
        point = ca.Function("point", [t, x, u, p, d, z], outputs)
        ends = [column([model.terminal_cost]), column([limit.excess for limit in model.terminal_constraints])]
        ends.append(ca.jacobian(ca.vertcat(*ends), x))
        self.end = ca.Function("terminal", [t, x, p, d], ends)
        self.jacobians = ca.Function("slopes", [t, x, u, p, d], [ca.jacobian(rates[:n], each) for each in (x, u)])

        totals = 1 + len(model.budgets)
        fired = ca.vertcat(x, ca.SX(totals + len(self.at_firings), 1))
        for index, jump in enumerate(jumps):
            seen = [jump.watched[k] or sp.S.Zero for k in self.at_firings]
            fired = ca.if_else(flags[index], column([*jump.after, *jump.charges, *seen]), fired)
        fire = ca.Function("fire", [t, x, u, p, d, flags], [fired])
        self.jump_slopes = ca.Function("slopes", [t, x, u, p, d, flags], [ca.jacobian(fired, each) for each in (x, u)])

        slopes, _, weights = ca.collocation_coeff(ca.collocation_points(3, "radau"))
        self.start_weights = slopes.full()[0]
        step, given, inputs = ca.SX.sym("step"), ca.SX.sym("states", n, 4), ca.SX.sym("inputs", m, 2)
        data, positive = ca.SX.sym("data", len(model.series), 4), ca.SX.sym("positive", len(kinks), 3)
        fired = fire(t, given[:, 0], inputs[:, 0], p, data[:, 0], flags)
        states, charges = ca.horzcat(fired[:n], given[:, 1:]), fired[n : n + totals]
        at = [
            point(
                t + place * step,
                states[:, k],
                (1 - place) * inputs[:, 0] + place * inputs[:, 1],
                p,
                data[:, k],
                positive[:, k - 1],
            )
            for k, place in enumerate(PLACES.tolist())
        ]
        drift, running = (ca.horzcat(*(each[part] for each in at[1:])) for part in (0, 1))
        watched = [each[2][k] for each in at[1:] for k in self._along] + [at[0][2][k] for k in self._mixed]
        for place in inner:
            cubic = _cubic_weights(place)
            seen_there = point(t + place * step, states @ cubic, inputs[:, 0], p, data @ cubic, positive[:, 0])[2]
            watched += [seen_there[k] for k in on_states]
        watched += ca.vertsplit(fired)[n + totals :]
        results = [ca.vec(states @ slopes - step * drift), step * running @ weights + charges]
        results += [ca.vertcat(ca.SX(0, 1), *watched), ca.vertcat(*(each[3] for each in at[1:]))]
        arguments = [t, step, ca.vec(given), ca.vec(inputs), p, ca.vec(data), flags, ca.vec(positive)]
        self.cell = ca.Function("cell", arguments, results)

    def flags(self, jump: Jump | None) -> list[bool]:
        return [each == jump for each in self._jumps]

    def applying(self, jump: Jump | None) -> list[bool]:
        """Which `rows` count in an ordinary cell, or in one of no length that holds a jump."""
        if jump is None:
            return [True] * (len(self.rows) - len(self.at_firings)) + [False] * len(self.at_firings)
        afterwards = [k not in self._mixed for k in self._along]
        unused = [False] * (2 * len(self._along) + len(self._mixed) + len(self._between))
        return afterwards + unused + [jump.watched[k] is not None for k in self.at_firings]


def _cubic_weights(place: float) -> Array:
    """What the values at PLACES each add to the value of their cubic at this place."""
    return np.linalg.solve(np.vander(PLACES).T, np.vander([place], len(PLACES))[0])


cell_model = functools.lru_cache(maxsize=32)(CellModel)
