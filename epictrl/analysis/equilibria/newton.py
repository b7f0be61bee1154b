"""Solve f(x) = 0 with the conserved totals fixed. Every test is relative, so the units of the states do not matter."""

from __future__ import annotations

import numpy as np

from epictrl.analysis.dual import Array
from epictrl.analysis.equilibria.totals import echelon
from epictrl.analysis.system import Mask, System

_CONVERGED = 1e-15
_BALANCED = 1e-10
_NEWTON_STEPS = 60
_MOST_SHRINKAGE = 0.05
_RELAXATION_STEPS = 400


class SteadyProblem:
    """The equations of the live states, with one of them traded for each of the `totals`, held at `levels`.

    The states that are `held` keep the values that they start with. Their equations must still hold, so there may
    be more equations than unknowns. None is then traded, and each step is a least-squares fit to all.
    """

    def __init__(self, system: System, totals: Array, levels: Array, held: Mask | None = None) -> None:
        self.system, self.totals, self.levels = system, totals, levels
        self.unknown = system.live if held is None else system.live & ~held
        order = np.argsort(system.infected, kind="stable")  # keep the infected equations, which may be deflated
        self.kept = system.live.copy()
        if held is None:
            self.kept[order[echelon(totals[:, order])[1]]] = False

    def misfit(self, x: Array, values: Array | None = None, slopes: Array | None = None) -> Array:
        """The largest imbalance of a state or a total, relative to its turnover; infinite if undefined."""
        if values is None or slopes is None:
            values, slopes = self.system.jacobian(x)
        with np.errstate(all="ignore"):
            excess = np.concatenate([values[..., self.system.live], x @ self.totals.T - self.levels], axis=-1)
            turnover = np.einsum("...ij,...j->...i", np.abs(slopes), np.abs(x))[..., self.system.live]
            turnover = np.concatenate([turnover, np.abs(x) @ np.abs(self.totals.T)], axis=-1)
            relative = np.where(excess == 0, 0.0, np.abs(excess) / (turnover + np.abs(excess)))
        return np.where(np.isfinite(slopes).all(axis=(-2, -1)), np.nan_to_num(relative, nan=np.inf).max(-1), np.inf)

    def tangent(self, x: Array) -> tuple[Array, Array]:
        """The Jacobian in the kept states, the others following from the totals; and the matrix that fills those in."""
        traded = self.system.live & ~self.kept
        basis = np.eye(len(x))[:, self.kept]
        basis[traded] = -np.linalg.solve(self.totals[:, traded], self.totals[:, self.kept])
        return self.system.jacobian(x)[1][self.kept] @ basis, basis

    def iterate(self, starts: Array, *, deflate: bool = False) -> Array:
        """Where Newton's method ends from each of the `starts`, one a row. With no root near, that is a best fit.

        `deflate` divides the infected equations by the total infected, which removes the disease-free roots.
        """
        x, active = starts.copy(), np.arange(len(starts))
        for _ in range(_NEWTON_STEPS):
            values, slopes = self.system.jacobian(x[active])
            misfit = self.misfit(x[active], values, slopes)
            going = (misfit > _CONVERGED) & (misfit < np.inf) & (np.abs(x[active]).max(axis=1) < 1e60)
            if deflate:  # a search that has all but lost its infected will not bring them back
                going &= x[active][:, self.system.infected].sum(axis=1) > 1e-20 * np.abs(x[active]).max(axis=1)
            active = active[going]
            if not active.size:
                break
            before = x[active]
            x[active] = self._step(before, values[going], slopes[going], deflate)
            active = active[(np.abs(x[active] - before) > 1e-13 * np.abs(before)).any(axis=1)]
            if not active.size:
                break
        return x

    def roots(self, starts: Array, *, deflate: bool = False) -> Array:
        """The roots that `iterate` reaches, in the order of their starts."""
        x = self.iterate(starts, deflate=deflate)
        # At a double root, as when R0 = 1, rounding leaves specks where the root has zeros.
        found = self.misfit(x) < _BALANCED
        tolerance = np.where(found, 1e-8, _BALANCED)
        clean = np.where(np.abs(x) < 1e-7 * np.abs(x).max(axis=1, keepdims=True), 0.0, x)
        clean[np.abs(x).max(axis=1) < 1e-12 * np.abs(starts).max(axis=1)] = 0.0
        # In any units, the infected are specks if their own rates are still linear in them.
        infected = self.system.infected
        own = [self.system.jacobian(each)[1][:, infected][:, :, infected] for each in (x, x * ~infected)]
        specks = found & np.isclose(own[0], own[1], rtol=1e-7, atol=0).all(axis=(1, 2))
        for candidate in (clean, np.where(specks[:, None] & infected, 0.0, clean)):
            fits = self.misfit(candidate) < tolerance
            x[fits], found = candidate[fits], found | fits
        return x[found]

    def _step(self, x: Array, values: Array, slopes: Array, deflate: bool) -> Array:
        system = self.system
        with np.errstate(all="ignore"):
            if deflate:
                total = x[:, system.infected].sum(axis=1, keepdims=True)
                per_case = np.where(total > 0, values * system.infected / total, 0.0)
                slopes = slopes - per_case[:, :, None] * system.infected
            totals = np.broadcast_to(self.totals, (len(x), *self.totals.shape))
            matrix = np.concatenate([slopes[:, self.kept], totals], axis=1)
            excess = np.concatenate([values[:, self.kept], x @ self.totals.T - self.levels], axis=1)
            # An empty compartment with no inflow stays exactly empty.
            matrix = matrix * (system.live & ~(system.non_negative & (x == 0) & (values == 0)))[:, None, :]
            rows = _or_one(np.einsum("bij,bj->bi", np.abs(matrix), np.abs(x)) + np.abs(excess))
            matrix = np.nan_to_num(matrix / rows[:, :, None]) * self.unknown
            columns = np.abs(matrix).max(axis=1)
            inverse = np.linalg.pinv(matrix / _or_one(columns)[:, None, :], rcond=1e-13)
            move = -np.einsum("bij,bj->bi", inverse, excess / rows) / _or_one(columns) * (columns > 0)
            new = np.where(np.abs(x + move) <= 1e-9 * np.abs(x), 0.0, x + move)
        return np.where(system.non_negative & (new != 0), np.maximum(new, _MOST_SHRINKAGE * x), new)

    def relax(self, start: Array, moving: Mask) -> Array | None:
        """Follow the `moving` states until the live ones rest, by implicit Euler steps of growing length; or None.

        Such steps keep every linear invariant, so they pick the right member of a family of equilibria.
        """
        x, step, live = start.copy(), 0.0, self.system.live
        for _ in range(_RELAXATION_STEPS):
            values, slopes = self.system.jacobian(x)
            rates, matrix = values[moving], slopes[np.ix_(moving, moving)]
            if not (np.isfinite(rates).all() and np.isfinite(matrix).all()) or np.abs(x).max() > 1e60:
                return None
            if (np.abs(values) <= 1e-12 * (np.abs(slopes) @ np.abs(x)))[moving & live].all():
                return x
            spectrum = np.linalg.eigvals(matrix)
            fastest = np.abs(spectrum).max() or 1.0
            slowest = np.abs(spectrum)[np.abs(spectrum) > 1e-11 * fastest].min(initial=fastest)
            # A longer step would turn growth into decay, and settle on an unstable state.
            step = min(4 * step or 0.25 / fastest, 0.5 / max(spectrum.real.max(), slowest / 200))
            for _ in range(20):
                new = x[moving] + np.linalg.solve(np.eye(len(rates)) / step - matrix, rates)
                speck = 1e-16 * np.maximum(np.abs(start), np.abs(x))[live].max()
                new[(np.abs(new) < speck) & ((np.abs(new) < np.abs(x[moving])) | (rates == 0))] = 0.0
                if (new[(self.system.non_negative & live)[moving]] >= 0).all():
                    break
                step /= 4
            else:
                return None
            x[moving] = new
        return None


def _or_one(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)
