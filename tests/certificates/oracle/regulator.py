"""A law at work on many paths at once: what it is told, when it looks, and what it remembers."""

import math
from collections import deque

import numpy as np


class Regulator:
    """The law's command on each path, before the input's bounds."""

    def __init__(self, design, step, x, gaps, random):
        self.design, self.law, self.step, self.gaps, self.random = design, design.law, step, gaps, random
        self.is_held = bool(self.law.period or self.law.trigger or design.delay)
        self.reports = deque([x], maxlen=round(design.delay / step) + 1)
        self.command, self.watched = np.zeros((2, x.shape[1]))
        self.ready_at, self.tier, self.tier_since = np.zeros((3, x.shape[1]), int)
        self.errors, self.share = 1.0, design.fraction
        self.in_step = not self.law.trigger and bool((gaps == "period").all())
        self.longest = round((self.law.period or step) / step)

    def look(self, count, x, fraction):
        """Take in the state after `count` steps. Return whether the command is computed anew, for all paths or each."""
        self.reports.append(x)
        if self.in_step:
            due = count % self.longest == 0
            if due:
                self.command = self._answer(count, fraction)
            return due

        trigger, due = self.law.trigger, self.ready_at <= count
        if trigger:
            y = fraction * trigger.watched.value(self.design.model.view(self.reports[0], {}))
            due &= (count == 0) | (np.abs(y - self.watched) > trigger.threshold * np.abs(y) ** trigger.power)
            self.watched = np.where(due, y, self.watched)
        if due.any():
            self.command = np.where(due, self._answer(count, fraction), self.command)
            self.ready_at = np.where(due, count + self._wait(), self.ready_at)
        return due

    def within_step(self, x):
        return self.design.command(x, self.share)

    def _answer(self, count, fraction):
        # A law with no clock gets new errors once in a unit of time.
        if self.design.error and (self.law.period or count % round(1 / self.step) == 0):
            self.errors = self._drawn_errors()
        self.share = fraction * self.errors
        answer = self.design.command(self.reports[0], self.share)
        return self._level(count, answer) if self.law.tiers else answer

    def _drawn_errors(self):
        variance = math.log(1 + self.design.error**2)
        return self.random.lognormal(
            -variance / 2, math.sqrt(variance), (len(self.design.model.infected), len(self.gaps))
        )

    def _level(self, count, report):
        """Move to the tier that follows this report, on all paths at once."""
        tiers = self.law.tiers
        called_for = np.searchsorted(tiers.thresholds, report)
        unreleased = np.searchsorted(tiers.release * np.array(tiers.thresholds), report)
        may_leave = count - self.tier_since >= round(tiers.hold / self.step)
        tier = np.maximum(called_for, np.where(may_leave, np.minimum(self.tier, unreleased), self.tier))
        self.tier, self.tier_since = tier, np.where(tier == self.tier, self.tier_since, count)
        return np.array(tiers.levels)[tier]

    def _wait(self):
        if not self.law.period:
            return round(self.law.trigger.dwell / self.step) if self.law.trigger else 0
        longest = self.longest
        drawn = np.minimum(self.random.integers(1, 2 * longest + 1, len(self.gaps)), longest)
        return np.where(self.gaps == "period", longest, np.where(self.gaps == "random", drawn, 1))
