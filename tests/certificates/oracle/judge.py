"""Sets a certificate, as the JSON data of its file, against the oracle's own simulations."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

import numpy as np
import scipy.stats

from .capacity_judge import CapacityHearing
from .coverage import Coverage
from .linear import mean_square_factor
from .sharpness import first_failure, measured_rate
from .simulator import STEP_ERROR, Outbreak, simulate
from .verdict import Verdict

HORIZON = 200.0
PATHS = 100
ERRORS = 4
"""Standard errors allowed for sampling."""


def judge(design, certificate, *, confirm=True):
    """With `confirm`, a fault counts only if it shows again with a quarter of the step, on more and other paths."""
    hearing = CapacityHearing if "capacity" in design.asked else _Hearing
    verdict = hearing(design, certificate, refine=1).verdict()
    if verdict.faults and confirm:
        return hearing(design, certificate, refine=4).verdict()
    return verdict


class _Hearing:
    def __init__(self, design, certificate, refine):
        self.design, self.model, self.certificate, self.refine = design, design.model, certificate, refine
        facts = certificate["facts"] or {}
        self.statement, self.values = facts.get("statement", {}), certificate["values"]
        self.coverage = Coverage(self.model, facts.get("coverage", {}))
        self.paths = PATHS * min(refine, 2) if self.model.noisy else 1
        self.own = Outbreak(np.array(list(self.model.start.values())), self.model.params)
        self.found = Verdict()
        self.expect = self.found.expect

    @np.errstate(all="ignore")
    def verdict(self):
        status, says = self.certificate["status"], self.statement.get("says")
        adverse = self.adverse() if status == "certified" else []
        few = np.where(np.isin(self.model.states, self.model.infected), 1e-6, 1) * self.own.start
        outbreaks = [self.own, Outbreak(few, self.model.params), *adverse]
        # Where nothing is claimed of these outbreaks, all that is asked is whether they show the design to work.
        until = None if status == "certified" else _has_failed
        run = simulate(self.design, outbreaks, HORIZON, self.paths, self.coverage.events(), self.refine, until)
        self.found.works = _works(run)

        if status == "certified":
            self.expect("statement", says == "decays", f"the oracle cannot judge {says!r}")
            self.check_decay(run, outbreaks)
            self.check_own_start(run)
            self.measure_decay(run, outbreaks)
        elif says == "grows":
            self.check_growth()
        elif says == "unstable":
            self.check_instability("instability", self.rest(), self.design.law.period, self.design.delay)
        else:
            self.expect("statement", status == "inconclusive", f"the oracle cannot judge {says!r}")
        self.check_limits()
        return self.found

    def adverse(self):
        outbreaks = self.coverage.adverse_outbreaks(self.values.get("safe_radius"), gaps="gaps" in self.statement)
        if self.model.noisy and len(outbreaks) > 10:
            # Those with the most infection come first, since few can be afforded.
            outbreaks.sort(key=lambda each: each.params["gamma"] - each.params["beta"])
        return outbreaks[:10] if self.model.noisy else outbreaks

    def check_decay(self, run, outbreaks):
        coverage, covered = self.coverage, self.certificate["covers_start"]
        rate, overshoot = self.values.get("decay_rate"), self.values.get("overshoot")
        ends = _ends(run)
        for index, outbreak in enumerate(outbreaks):
            admitted = coverage.admits_start(outbreak.start) and coverage.admits_params(outbreak.params)
            if not admitted and not (covered and index == 0):
                continue
            where = f"from {outbreak}"
            norms, end = run.norms[:, index], ends[index]
            if rate is None:
                self.expect("decay", not _keeps_growing(run.times, norms, end), where)
            elif overshoot is None:
                excess = _excess_exponent(run.times, norms, end, rate)
                self.expect("almost-sure rate", excess <= STEP_ERROR * rate, f"too slow by {excess:.3g} {where}")
            else:
                time, ratio = _worst_ratio(run.times, norms, end, rate, overshoot)
                self.expect("envelope", ratio <= 1, f"{ratio:.5g} times the bound at t = {time:g} {where}")
            if admitted and "leaves the totals" in run.first:
                self.expect("invariant totals", np.isinf(run.first["leaves the totals"][index]).all(), where)
            if admitted and np.isinf(end).all():
                self.check_unaided("unaided", run.overdrawn[index], where)
            if admitted and "saturates" in run.first and norms[0, 0] <= self.values.get("safe_radius", -1):
                saturates = run.first["saturates"][index]
                self.expect("safe_radius", (np.isinf(saturates) | (saturates > end)).all(), where)

    def measure_decay(self, run, outbreaks):
        """The truth is the slowest fall of the outbreaks that the claim admits, and on which it does not end."""
        cycle, mean_square = self.model.season or self.design.law.period or 1, "overshoot" in self.values
        rates = [
            measured_rate(run.times, run.norms[:, index], cycle, mean_square)
            for index, (each, ends) in enumerate(zip(outbreaks, _ends(run), strict=True))
            if self.coverage.admits_start(each.start) and self.coverage.admits_params(each.params)
            if np.isinf(ends).all()
        ]
        slowest = min((rate for rate in rates if rate is not None), default=0)
        if slowest > 0 and "decay_rate" in self.values:
            self.found.sharpness["decay_rate"] = float(self.values["decay_rate"] / slowest)

    def check_unaided(self, check, overdrawn, where):
        if self.statement.get("unaided"):
            self.expect(check, overdrawn.max() <= STEP_ERROR, f"overdrawn by {overdrawn.max():.3g} {where}")

    def check_own_start(self, run):
        coverage, risk = self.coverage, self.values.get("exit_risk")
        has_params = coverage.admits_params(self.model.params)
        if self.certificate["covers_start"]:
            has_start = coverage.admits_start(self.own.start) or "entry_time" in self.values
            self.expect("own start", has_start and has_params, "the claim does not admit it")
            allowed = self.design.asked.get("risk", 0.05)
            self.expect("own start", (risk or 0) <= allowed, f"exit_risk is {risk}, and {allowed} was allowed")
            risk = risk or 0.0
        if coverage.can_end and risk is not None and risk < 1 and has_params:
            ended = (_ends(run)[0] <= coverage.stated.get("t_final", HORIZON)).sum()
            chance = scipy.stats.binom.sf(ended - 1, self.paths, risk) if self.model.noisy else float(not ended)
            self.expect("exit_risk", chance > 1e-4, f"{ended} of {self.paths} paths end, against {risk}")
        if "entry_time" in self.values:
            inside = {"inside": lambda x, command: np.array([coverage.admits_start(each) for each in x.T])}
            time = self.values["entry_time"]
            if time < HORIZON:
                entered = simulate(self.design, [self.own], time + 1, min(self.paths, 5), inside).first["inside"].max()
                self.expect("entry_time", entered <= time + 0.25, f"it enters at {entered}")

    def rest(self):
        rest = self.statement["rest"]
        return self.at_rest(rest["others"], rest["params"])

    def at_rest(self, others, params):
        model, ranges = self.model, self.design.asked.get("uncertain", {})
        rest = Outbreak(np.array([float(others.get(name, 0)) for name in model.states]), model.params | params)
        drift = model.drift(rest.start, rest.params, model.clip(self.design.command(rest.start)))
        self.expect("witness", np.abs(drift).max() <= 1e-9 * model.size, f"{rest} is no equilibrium")
        inside = all(ranges[name][0] <= value <= ranges[name][1] for name, value in params.items())
        self.expect("witness", inside, f"{rest} has parameters that were not asked about")
        population = model.size if "mu" in model.params else self.own.start.sum()
        # A region stands in for the population, and may not hold all of it.
        least = 0 if "region" in self.design.asked else 1 - 1e-6
        self.expect("witness", least <= rest.start.sum() / population <= 1 + 1e-6, f"{rest} is of other people")
        return rest

    def check_growth(self):
        """If a weighted sum of the cases grows at a rate, so does their total from the start with the most weight."""
        model, statement, rest = self.model, self.statement, self.rest()
        period = statement.get("period", 1.0)
        rate = statement.get("rate") or math.log(statement["factor"]) / period
        seed, units = 1e-280 * model.size, np.eye(len(model.states))[model.cases]
        outbreaks = [Outbreak(rest.start + seed * unit, rest.params) for unit in units]
        horizon = period * math.ceil((15 if model.noisy else 80) / period)
        run = simulate(self.design, outbreaks, horizon, 10 * self.paths if model.noisy else 1, refine=self.refine)
        # Over a long cycle even this outbreak may cease to be small, and it has then grown all that floats can show.
        grown = np.where(run.totals.max(axis=0) > 1e-10 * model.size, np.inf, run.totals[-1] / seed)
        if statement.get("logarithm"):
            most = _mean_bounds(np.log(grown))[1].max()
        else:
            most = np.log(_mean_bounds(grown)[1].max())
        wanted = rate * run.times[-1]
        holds = rate > 0 and most >= wanted - STEP_ERROR * (1 + wanted)
        self.expect("growth", holds, f"the rate is at most {most / run.times[-1]:.5g}, not {rate:.5g}")

    def check_instability(self, check, rest, period, delay):
        factor = mean_square_factor(self.design, rest.start, rest.params, period, delay)
        self.expect(check, factor > 1 - 1e-9, f"the mean square changes by a factor of {factor:.9g}")

    def check_limits(self):
        design, law, values = self.design, self.design.law, self.values
        for figure in {"tau_fail", "delay_fail"} & set(values):
            witness = self.certificate["evidence"]["limit"]["witness"]
            others = {name: Fraction(value) for name, value in witness["state"].items()}
            rest = self.at_rest(others, witness.get("params", {}))
            period, delay = values.get("tau_fail", law.period), values.get("delay_fail", design.delay)
            self.check_instability(figure, rest, period, delay)
        if "tau_star" in values:
            longest = replace(law, period=min(values["tau_star"], HORIZON / 8))
            self.check_loosened("tau_star", replace(design, law=longest))
            self.measure_limit("tau_star", lambda period: self.linear_factor(period, design.delay), HORIZON)
        if "delay_star" in values:
            self.check_delay(values["delay_star"])
        if "threshold_star" in values:
            trigger = replace(law.trigger, threshold=values["threshold_star"])
            self.check_loosened("threshold_star", replace(design, law=replace(law, trigger=trigger)))

    def check_delay(self, delay):
        self.check_loosened("delay_star", replace(self.design, delay=min(delay, HORIZON / 8)))
        if period := self.design.law.period:
            # Each report on its way is a state of the linearised loop, and noise squares their number.
            most = period * (16 if self.model.noisy else 200)
            # A removal that comes too late empties the compartment, so only the loop without limits shows it.
            factor = self.linear_factor(period, min(delay, most))
            self.expect("delay_star", factor < 1 + 1e-9, f"linearised, the mean square grows by {factor:.9g}")
            self.measure_limit("delay_star", lambda late: self.linear_factor(period, late), most)

    @cached_property
    def rests(self):
        """Equilibria that the claim admits. Rates that vary have none at which the loop could be linearised."""
        return [] if self.model.season else self.coverage.rests(self.design)

    def linear_factor(self, period, delay):
        factors = (mean_square_factor(self.design, rest.start, rest.params, period, delay) for rest in self.rests)
        return max(factors, default=0.0)

    def measure_limit(self, figure, factor, most):
        if failure := first_failure(factor, self.values[figure], most):
            self.found.sharpness[figure] = self.values[figure] / failure

    def check_loosened(self, check, design):
        """No rate is claimed at the limit, so all that can be asked is that outbreaks do not keep growing."""
        outbreaks = self.adverse()
        horizon = min(HORIZON, 400 * (design.law.period or 1))
        run = simulate(design, outbreaks, horizon, self.paths, self.coverage.events(), self.refine)
        for index, end in enumerate(_ends(run)):
            where = f"from {outbreaks[index]}"
            self.expect(check, not _keeps_growing(run.times, run.norms[:, index], end), f"it grows {where}")
            if np.isinf(end).all():
                self.check_unaided(check, run.overdrawn[index], where)


def _works(run):
    """On 95% of paths, the own outbreak and one a millionth its size fall tenfold and never rise tenfold.

    The small one cannot be helped by using up the susceptibles.
    """
    totals = run.totals[:, :2] / run.totals[0, :2]
    good = (totals[-len(totals) // 10 :].max(axis=0) < 0.1) & (totals.max(axis=0) < 10)
    return bool(good.mean(axis=-1).min() >= 0.95)


def _has_failed(first, now):
    """Whether over 5% of all paths have risen tenfold, so that the design cannot be one that works."""
    return (now.sum(axis=0) > 10 * first.sum(axis=0)).mean() > 0.05


def _ends(run):
    """When the claim ends on each path."""
    ending = [when for name, when in run.first.items() if name != "leaves the totals"]
    return np.min([np.full(run.overdrawn.shape, np.inf), *ending], axis=0)


def _mean_bounds(samples):
    """The least and the most that the mean along the last axis can plausibly be."""
    mean, error = samples.mean(axis=-1), ERRORS * samples.std(axis=-1) / math.sqrt(samples.shape[-1])
    error = np.nan_to_num(error, nan=0, posinf=0)
    return mean - error, mean + error


def _squares(times, norms, end):
    """Relative to the start. A path counts as 0 once the claim has ended on it."""
    return np.where(times[:, None] < end, norms / norms[0], 0) ** 2


def _worst_ratio(times, norms, end, rate, overshoot):
    least = np.sqrt(np.maximum(_mean_bounds(_squares(times, norms, end))[0], 0))
    excess = np.log(least / overshoot) + rate * times - STEP_ERROR * (1 + rate * times)
    return times[excess.argmax()], np.exp(excess.max())


def _excess_exponent(times, norms, end, rate):
    """How much more slowly than at `rate` the logarithm falls, after the first quarter and while the claim lasts."""
    begin, last = len(times) // 4, np.searchsorted(times, end).clip(max=len(times) - 1)
    running = np.flatnonzero((last > begin) & (norms[begin] > 0))
    if len(running) < 20:
        return -np.inf
    last = last[running]
    change = np.log(norms[last, running] / norms[begin, running]) + rate * (times[last] - times[begin])
    return _mean_bounds(change)[0] / (times[-1] - times[begin])


def _keeps_growing(times, norms, end):
    """Whether the mean square is larger in the last quarter of the time than at any time in the first half."""
    least, most = _mean_bounds(_squares(times, norms, end))
    return least[-len(times) // 4 :].max() > 1.05 * most[: len(times) // 2].max()
