"""Sets a claim about a capacity against the peaks of the oracle's own simulations."""

import itertools

import numpy as np
import scipy.stats

from .coverage import Coverage
from .designs import TICK
from .simulator import STEP_ERROR, Outbreak, peaks
from .verdict import Verdict

HORIZON = 300.0
"""For a claim about all time."""
PATHS = 400
INNER_POINTS = 40
"""Under a threshold, the worst timing of the reports seldom falls on a corner of the ranges."""
FINEST_STEP = TICK / 8


class CapacityHearing:
    def __init__(self, design, certificate, refine):
        self.design, self.model, self.certificate, self.refine = design, design.model, certificate, refine
        facts = certificate["facts"] or {}
        self.statement, self.values = facts.get("statement", {}), certificate["values"]
        self.coverage = Coverage(self.model, facts.get("coverage", {}))
        limits = design.asked["capacity"]
        self.limits = limits if isinstance(limits, dict) else {"infected": limits}
        self.ranges = design.asked.get("uncertain", {})
        self.own = self.model.params | {"fraction": design.fraction}
        self.allowed = design.asked.get("risk", 0.05) if design.is_random else 0.0
        self.paths = PATHS * min(refine, 2) if design.is_random else 1
        self.found = Verdict()
        self.expect = self.found.expect

    def verdict(self):
        least, outbreaks = self.values.get("least_capacity", {}), self.outbreaks()
        # A claim may reach further than was asked, and is then judged that far.
        asked_horizon = self.design.asked.get("t_final", HORIZON)
        horizon = self.coverage.stated.get("t_final", HORIZON) if self.statement.get("curbed") else asked_horizon
        highest = self.peaks(outbreaks, horizon)
        as_asked = highest if horizon == asked_horizon else self.peaks(outbreaks, asked_horizon)
        self.found.works = bool(self.times_passed(as_asked, self.limits).max() <= self.allowed * self.paths)

        self.check_answer()
        if self.values.get("risk", 1) < 1:
            self.check_levels("capacity", highest, outbreaks, self.limits, self.values["risk"])
        if least:
            risk = 0.0 if self.statement["surely"] else self.allowed
            self.check_levels("least_capacity", highest, outbreaks, least, risk)
        if least and self.statement["curbed"]:
            simulated = np.quantile(highest, 1 - self.allowed, axis=2).max(axis=1)
            self.found.sharpness["least_capacity"] = float((self.in_order(least) / simulated).max())
        return self.found

    def outbreaks(self):
        """The own start at the corners of the ranges, at points inside, and with values that jump between the ends."""
        start, random = np.array(list(self.model.start.values())), np.random.default_rng(0)
        if not self.ranges:
            return [Outbreak(start, self.own)]
        low, high = np.array(list(self.ranges.values())).T
        count = 1 if self.design.is_random else INNER_POINTS
        points = [*itertools.product(*self.ranges.values()), *random.uniform(low, high, (count, len(low)))]
        fixed = [Outbreak(start, self.own | dict(zip(self.ranges, point, strict=True))) for point in points]
        return fixed + [Outbreak(start, each.params, ranges=self.ranges) for each in fixed[-count:]]

    def peaks(self, outbreaks, horizon):
        names = [self.model.infected if text == "infected" else text.split(" + ") for text in self.limits]
        sums = np.array([np.isin(self.model.states, each) for each in names], float)
        return peaks(self.design, outbreaks, horizon, self.paths, sums, 2 * self.refine)

    def in_order(self, levels):
        return np.array([levels.get(text, np.inf) for text in self.limits])

    def times_passed(self, highest, levels):
        """For each outbreak, on how many paths any of the levels is passed."""
        return (highest > self.in_order(levels)[:, None, None]).any(axis=0).sum(axis=-1)

    def check_levels(self, check, highest, outbreaks, levels, risk):
        # The simulator has a continuous law act up to one step late.
        slack = 1 + STEP_ERROR + (0 if self.design.law.period else self.model.params["beta"] * FINEST_STEP)
        passed = self.times_passed(highest / slack, levels)
        worst = passed.argmax()
        chance = scipy.stats.binom.sf(passed[worst] - 1, self.paths, risk if self.design.is_random else 0)
        self.expect(
            check,
            chance > 1e-4,
            f"{passed[worst]} of {self.paths} paths pass {levels}, against a risk of {risk}; "
            f"they reach {highest[:, worst].max(axis=-1)} from {outbreaks[worst]}",
        )

    def check_answer(self):
        """That what is claimed answers what was asked."""
        status, says, stated = self.certificate["status"], self.statement.get("says"), self.coverage.stated
        known = says == "staysunder" or (says is None and status == "inconclusive")
        self.expect("statement", known and status != "refuted", f"the oracle cannot judge {status} with {says!r}")
        if status != "certified":
            return
        ranges = self.coverage.parameters | {"fraction": self.coverage.fractions}
        answers = (
            self.statement.get("limits") == self.limits
            and self.values["risk"] <= self.design.asked.get("risk", 0.05)
            and stated.get("t_final", np.inf) >= self.design.asked.get("t_final", np.inf)
            and all(ranges.get(name) == ends for name, ends in self.ranges.items())
        )
        self.expect("question", answers, f"it claims {self.statement} for {stated}, at {self.values['risk']}")
        if self.certificate["covers_start"]:
            inside = all(low <= self.own[name] <= high for name, (low, high) in self.ranges.items())
            self.expect("own start", inside, "the claim does not admit it")
