"""The totals that the drift conserves to rounding, at given inputs: the weights c with c·f(x) = 0 for every x.

Newton's method must know every direction in which the equations are singular. `model.totals` has only those that it can
prove, and so none with irrational weights, or that hold under one feedback law or for rates that agree to rounding.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from epictrl.analysis.dual import Array
from epictrl.analysis.system import EVENTS_AND_REGIMES, IN_THE_RATES, REGIME_NUMBER, Inputs, Mask, System, reachable
from epictrl.model import Plant
from epictrl.model.features import Feature
from epictrl.model.plant import check_plant

_TOLERANCE = 1e-11


def conserved_totals(
    plant: Plant, *, inputs: Inputs | None = None, time: float | None = None
) -> list[dict[str, float]]:
    """A basis of the weighted sums of states that the drift and the events leave unchanged, in every regime, at these
    parameter values."""
    check_plant(plant).check_features("conserved_totals", *IN_THE_RATES, *EVENTS_AND_REGIMES, Feature.DELAYS)
    system = System(plant, inputs, time)
    totals = kept_totals(system)
    # Fixed branching shares, as of cases into deaths, add totals that hide the population in the echelon form.
    for overlapping in np.unique(reachable(np.abs(totals) @ np.abs(totals).T > 0), axis=0) if len(totals) else ():
        if np.isin(population := totals[overlapping].sum(axis=0).round(9), (0, 1)).all():
            totals[np.argmax(overlapping)] = population
    return [{name: w for name, w in system.state(row).items() if w} for row in totals]


def kept_totals(system: System, among: Mask | None = None, empty: Mask | None = None) -> Array:
    """The totals that all of the plant keeps: each regime, each event, any past, and the noise beside equations."""
    changes = [system.drift, *(system.noise() if system.signed.any() else ())]
    for jump in system.jumps("random", "pulse", "passing", "conditional"):
        changes.append([after - before for after, before in zip(jump.after, system.symbols, strict=True)])
    if system.is_delayed:
        drift, symbols = system.delayed_drift
        for unlike in symbols.keys() - {0.0}:
            past = {
                earlier: state * sp.Rational(3, 5) if delay == unlike else state
                for delay, group in symbols.items()
                for earlier, state in zip(group, system.symbols, strict=True)
            }
            changes.append([rate.xreplace(past) for rate in drift])
    if system.plant.regimes:
        regimes = [{REGIME_NUMBER: sp.Integer(number)} for number in range(len(system.plant.regimes))]
        changes = [[entry.xreplace(regime) for entry in change] for regime in regimes for change in changes]
    return totals_of(system, among, empty, changes)


def totals_of(
    system: System, among: Mask | None = None, empty: Mask | None = None, changes: Sequence[Sequence[sp.Expr]] = ()
) -> Array:
    """The totals as rows in echelon form, using only the states `among`, for as long as the `empty` ones are 0.

    They span the left null space of the drift and its Jacobian at points of many magnitudes. The Jacobian shows each
    state's terms apart, so that a slow leak is not lost in the rounding of a fast flow. Other `changes` of the
    state may take the drift's place.
    """
    size = len(system.names)
    among = np.ones(size, dtype=bool) if among is None else among
    points = np.vstack([system.probes(3), system.probes(3, -7, -4), system.probes(3, 2, 8), system.probes(3, -4, 4)])
    filled = np.ones(size, dtype=bool) if empty is None else ~empty
    linearised = [system.jacobian(points * filled, change) for change in changes or [system.drift]]
    samples = np.hstack([part for values, slopes in linearised for part in (values.T, *slopes[:, :, filled])])
    samples = samples[:, np.isfinite(samples).all(axis=0)]
    # A sample is judged against the whole of its column, which is where its rounding comes from.
    samples = (samples / _size(samples, axis=0))[among]
    rows = _size(samples, axis=1)
    rows = np.where(rows < _TOLERANCE, 1.0, rows)
    left, singular, _ = np.linalg.svd(np.hstack([samples / rows, np.zeros((len(rows),) * 2)]), full_matrices=False)
    basis = echelon(left[:, singular < _TOLERANCE * max(singular[0], 1)].T)[0] / rows.T
    totals = np.zeros((len(basis), size))
    totals[:, among] = [row / row[np.flatnonzero(row)[0]] for row in basis] or 0
    rounded = totals.round(6)
    return np.where(np.abs(totals - rounded) < 1e-11 * np.abs(totals), rounded, totals)


def echelon(rows: Array) -> tuple[Array, list[int]]:
    """The reduced row echelon form of independent rows with entries of size about 1, and its pivots."""
    rows, pivots = rows.copy(), list[int]()
    for column in range(rows.shape[1]):
        top = len(pivots)
        if top == len(rows):
            break
        best = top + int(np.argmax(np.abs(rows[top:, column])))
        if abs(rows[best, column]) > 1e-9:
            rows[[top, best]] = rows[[best, top]]
            pivot = rows[top] / rows[top, column]
            rows -= np.outer(rows[:, column], pivot)
            rows[top] = pivot
            pivots.append(column)
    return np.where(np.abs(rows) < 1e-9, 0.0, rows), pivots


def _size(matrix: Array, axis: int) -> Array:
    largest = np.abs(matrix).max(axis=axis, keepdims=True, initial=0)
    return np.where(largest > 0, largest, 1.0)
