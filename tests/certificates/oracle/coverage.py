"""What a claim's coverage means for the oracle: the starts that it admits, and the events that end it."""

import itertools

import numpy as np
import scipy.optimize

from .simulator import Outbreak


class Coverage:
    """Read from the `coverage` of a certificate's file."""

    def __init__(self, model, stated):
        self.model, self.stated = model, stated
        self.region, self.totals = self._sums("region"), self._sums("totals")
        self.parameters = {each["quantity"]: _ends(each) for each in stated.get("parameters", [])}
        self.fractions = self.parameters.pop("the reported fraction", None)
        self.emptied = [model.states.index(name) for name in stated.get("emptied", [])]
        self.commands = [_ends(each) for each in stated.get("commands", [])]

    @property
    def can_end(self):
        return bool(self.region or self.commands or self.emptied)

    def _sums(self, key):
        """Weights on the states, and the least and the most that their sum may be."""
        ranges = self.stated.get(key, [])
        return [(np.isin(self.model.states, each["quantity"].split(" + ")) * 1.0, *_ends(each)) for each in ranges]

    def _outside(self, sums, slack):
        """A test of states, one in each column, with a `slack` that is a share of the population."""
        rows, lows, highs = (np.array(column) for column in zip(*sums, strict=True))
        lows, highs = lows[:, None] - slack * self.model.size, highs[:, None] + slack * self.model.size

        def test(x, command=None):
            values = rows @ x
            return ((values < lows) | (values > highs)).any(axis=0)

        return test

    def admits_start(self, x):
        sums = self.region + self.totals
        return not (sums and self._outside(sums, 1e-9)(x[:, None]).any())

    def admits_params(self, params):
        return all(low <= params[name] <= high for name, (low, high) in self.parameters.items())

    def events(self):
        """All but "leaves the totals" end the claim. That one is promised never to happen."""
        events = {}
        if self.region:
            events["leaves the region"] = self._outside(self.region, 1e-12)
        elif self.totals:
            events["leaves the totals"] = self._outside(self.totals, 1e-5)
        if self.commands:
            [(low, high)] = self.commands
            events["saturates"] = lambda x, command: (command < low) | (command > high + 1e-9 * abs(high))
        if self.emptied:
            events["empties"] = lambda x, command: (x[self.emptied] <= 0).any(axis=0)
        return events

    def adverse_outbreaks(self, radius=None, gaps=False):
        """Small, middling and large outbreaks among the most and the fewest susceptibles, at the parameters' corners.

        With a `radius`, the middling ones have just that size. With `gaps`, some are sampled more often.
        """
        model = self.model
        susceptible = self._susceptible
        crowded, sparse = self._vertex(susceptible, calm=True), self._vertex(-susceptible, calm=True)
        if self.emptied:
            crowded = 0.98 * crowded + 0.02 * self._vertex(np.eye(len(crowded))[self.emptied].sum(axis=0), calm=True)
        peaks = [self._vertex(unit + 1e-3 * susceptible) for unit in np.eye(len(crowded))[model.cases]]
        if not self.stated.get("non_negative"):
            peaks.append(self._vertex(-1.0 * np.isin(model.states, ["I"])))
        if len(peaks) > 1:
            peaks.append(np.mean(peaks[: len(model.infected)], axis=0))

        starts = []
        for peak in peaks:
            size = np.linalg.norm(peak[model.cases])
            middling = min(0.9999 * radius / size, 1) if radius else 0.02
            mixes = [(crowded, 1e-7), (crowded, middling), (crowded, 0.7), (sparse, 1e-4)]
            starts += [(1 - part) * calm + part * peak for calm, part in mixes if size > 0]
        outbreaks = [Outbreak(start, params) for start in starts for params in self._corners]
        others = [(outbreaks[::3], "random"), (outbreaks[::4], "shortest")] if gaps else []
        return outbreaks + [Outbreak(each.start, each.params, kind) for some, kind in others for each in some]

    def rests(self, design):
        """The admissible equilibria with no cases and the most or the fewest susceptibles, at each corner."""
        model = self.model
        if "mu" in model.params:
            starts = [np.array([model.shares.get(name, 0) * model.size for name in model.states])]
        else:
            starts = [self._vertex(sign * self._susceptible, calm=True) for sign in (1, -1)]
        return [
            Outbreak(start, params)
            for start in starts
            for params in self._corners
            if self.admits_start(start) and not start[model.cases].any()
            if np.abs(model.drift(start, params, model.clip(design.command(start)))).max() <= 1e-9 * model.size
        ]

    @property
    def _susceptible(self):
        return np.isin(self.model.states, list(self.model.shares)) + 0.01 * np.isin(self.model.states, ["S"])

    @property
    def _corners(self):
        corners = itertools.product(*self.parameters.values())
        return [self.model.params | dict(zip(self.parameters, ends, strict=True)) for ends in corners]

    def _vertex(self, direction, calm=False):
        """The admissible state that lies furthest in a direction, up to three populations; if `calm`, with no cases."""
        model = self.model
        signed = not self.stated.get("non_negative")
        bounds = [(-3 if signed else 0, 3)] * len(direction)
        sums = [*self.region, *self.totals, (np.ones(len(direction)), 0.05 * model.size, np.inf)]
        faces = [
            (sign * row, sign * end / model.size)
            for row, *ends in sums
            for sign, end in zip((-1, 1), ends, strict=True)
        ]
        rows, levels = zip(*(face for face in faces if np.isfinite(face[1])), strict=True)
        if calm:
            bounds = [
                (0, 0) if name in model.infected else ends for name, ends in zip(model.states, bounds, strict=True)
            ]
        found = scipy.optimize.linprog(-direction, rows, levels, bounds=bounds)
        return self._vertex(direction) if calm and not found.success else found.x * model.size


def _ends(stated):
    low, high = stated.get("low"), stated.get("high")
    return -np.inf if low is None else low, np.inf if high is None else high
