"""`CapacityProver`: the watched sum, ladder and power that give the lowest levels, and then the least risk."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from epictrl.certificates.check.evidence import Evidence
from epictrl.certificates.check.setting import Setting
from epictrl.certificates.check.theorems.capacity.episodes import Cover, Ladder
from epictrl.certificates.check.theorems.capacity.outbreak import Outbreak, Regime
from epictrl.certificates.check.theorems.capacity.rates import Cases
from epictrl.certificates.check.theorems.capacity.reports import chance_of_error_below
from epictrl.certificates.check.theorems.capacity.theorem import LEAST_RISK, Capacity
from epictrl.certificates.check.theorems.jumps.generator import shares_out_removal
from epictrl.certificates.search.provers.capacity.chaining import find_chain
from epictrl.certificates.search.provers.capacity.covering import Choice, Covered, Coverer
from epictrl.certificates.search.provers.capacity.following import follow
from epictrl.certificates.search.provers.capacity.hidden import least_passing
from epictrl.certificates.search.provers.capacity.reading import followed_states, turning_levels, watched_sums
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import rational, round_up
from epictrl.loop.closed import ClosedLoop

_MOST_LEVELS = 10
_MOST_POWER = 1e5
_PATIENCE = 2
_ROOMY = 0.9  # a share of the capacity
_SHARED_OUT = (
    "No capacity is proved where an amount is removed from a chain of stages. Let the input set a rate, as in "
    "'I -> R: (gamma + u)*I', or lower the contacts."
)


class CapacityProver:
    """The constructor and `evidence` raise `NotProved`, with the reason, for a loop of another form."""

    def __init__(self, loop: ClosedLoop, setting: Setting, limits: Mapping[str, float]) -> None:
        self.outbreak, self.setting, self.limits = Outbreak(loop, setting), setting, dict(limits)

    def evidence(self) -> Evidence:
        found, obstacles = [], []
        with np.errstate(all="ignore"):  # a step that overflows is tried again, shorter
            for watched in [*watched_sums(self.outbreak), {}]:
                try:
                    coverer = self._coverer(watched)
                    if covered := self._lowest(coverer):
                        found.append((coverer, covered))
                except NotProved as obstacle:
                    obstacles.append(obstacle)
            covers = self._covers(*min(found, key=lambda each: each[1].load)) if found else []
        anyway = max(self.outbreak.ceiling(text) / rational(limit) for text, limit in self.limits.items())
        load = min([float(anyway), *(covered.load for _, covered in found)])
        trajectory, load = follow(self.outbreak, self.limits, load)
        chain = None if trajectory else find_chain(self.outbreak, self.limits, self.setting.risk, load)
        if anyway > 1 and load >= float(anyway) and not chain:
            if obstacles:
                raise NotProved(_SHARED_OUT) if shares_out_removal(self.outbreak.plant) else obstacles[0]
            if self.outbreak.errors:
                raise NotProved(
                    f"With a reporting noise of {self.outbreak.loop.observation.noise:g}, the law is not shown to stop "
                    "the growth in time. Make the reports less noisy, or the strongest measure stronger or sooner."
                )
        return Evidence(self.setting, Capacity(self.limits, covers, chain, trajectory))

    def _coverer(self, watched: dict[str, float]) -> Coverer:
        outbreak = self.outbreak
        cases = Cases(outbreak, followed_states(outbreak, self.limits, watched))
        noisy_reports = bool(watched and outbreak.errors)
        if (cases.random or noisy_reports) and not self.setting.risk:
            raise NotProved("With noise, no capacity below the whole population is certain. Give a risk above 0.")
        if (cases.random or noisy_reports) and watched and outbreak.t_final is None:
            raise NotProved("With noise, each return of the outbreak adds to the risk. Give t_final.")
        if not noisy_reports:
            return Coverer(cases, watched, self.limits, None)
        least = self._least_error(self.setting.risk * (0.5 if cases.random else 0.99))
        return self._coverer_above(least, cases, watched)

    def _coverer_above(self, least: float, cases: Cases, watched: dict[str, float]) -> Coverer:
        return Coverer(Cases(self.outbreak.with_errors_above(least), cases.states), watched, self.limits, least)

    def _least_error(self, risk: float) -> float:
        """The largest factor that the reports stay above, but for this chance."""
        depth = least_passing(lambda depth: chance_of_error_below(self.outbreak, math.exp(-depth)) <= risk, 1e-6, 600)
        if depth is None:
            raise NotProved("The reporting noise is so large that any report may be low.")
        return math.exp(-depth)

    def _covers(self, coverer: Coverer, rough: Covered) -> list[Cover]:
        lowest = coverer.refined(rough)
        coverer, safer = self._with_lower_reports(coverer, lowest) or (coverer, None)
        safest = self._safest(coverer, safer or lowest) if coverer.cases.random else None
        return [each.cover for each in (lowest, safest or safer) if each]

    def _with_lower_reports(self, coverer: Coverer, lowest: Covered) -> tuple[Coverer, Covered] | None:
        """Spend room under the capacity on rarer errors of the reports. The levels go as 1 / the least factor."""
        if not coverer.least_error or lowest.load >= _ROOMY:
            return None
        room = (lowest.load / _ROOMY) ** (0.5 if coverer.cases.random else 1)
        try:
            rarest = self._least_error(min(float(LEAST_RISK), self.setting.risk / 2))
            other = self._coverer_above(max(coverer.least_error * room, rarest), coverer.cases, coverer.watched)
            covered = self._lowest(other)
        except NotProved:
            return None
        return (other, covered) if covered and covered.load <= 1 else None

    def _lowest(self, coverer: Coverer) -> Covered | None:
        """At the risk asked for."""
        risk, power = self.setting.risk, self._likely_power(coverer)
        if coverer.least_error:
            risk -= float(chance_of_error_below(self.outbreak, coverer.least_error))
        best, ladders = None, list(self._ladders(coverer))
        while best is None:
            best = _descend(coverer, [Choice(ladder, risk, power) for ladder in ladders])
            if power == 2 or not coverer.cases.random:
                break
            power = max(power / 3, 2.0)
        if best is None or not coverer.cases.random:
            return best
        if best.loads[0] == best.load and best.choice.ladder.levels:
            other = coverer.cover(replace(best.choice, first_share=0.7))
            best = other if other and other.load < best.load else best
        tried = {round(best.choice.power, 6)}
        for factor in (1.6, 1 / 1.6, 1.2, 1 / 1.2):
            while 2 <= (power := best.choice.power * factor) <= _MOST_POWER and round(power, 6) not in tried:
                tried.add(round(power, 6))
                other = coverer.cover(replace(best.choice, power=power))
                if other is None or other.load >= best.load:
                    break
                best = other
        return best

    def _likely_power(self, coverer: Coverer) -> float:
        """The best for one state, whose logarithm spreads as it does under the strongest noise."""
        if not coverer.cases.random:
            return 2.0
        unchecked = float(self.outbreak.delay + (self.outbreak.period or 1))
        variance = (coverer.any_rates.noise.sum(axis=2) ** 2).sum(axis=0).max() * unchecked
        return float(np.clip(math.sqrt(2 * math.log(50 / self.setting.risk) / max(variance, 1e-12)), 2, _MOST_POWER))

    def _ladders(self, coverer: Coverer) -> Iterator[Ladder]:
        """One for each level above which the rule may stop the growth, from the lowest up."""
        outbreak, watched = coverer.outbreak, coverer.watched
        if not watched:
            yield Ladder()
            return
        sizes = [x for x in (*map(float, outbreak.start.values()), *self.limits.values()) if x > 0]
        low, high = round_up(1e-4 * min(sizes), 1), round_up(10 * max(sizes) * max(watched.values()), 1)
        levels = turning_levels(outbreak, watched, low, high)

        def growth(regime: Regime, level: float) -> float:
            rates = coverer.rates(regime)
            return float(np.linalg.eigvals(rates.drift - np.diag(rates.removal / level)).real.max())

        unchecked = max(growth(outbreak.any_command, math.inf), 1e-3 * np.abs(coverer.any_rates.drift).max(), 1e-12)
        spacing = None if outbreak.period else round_up((0.03 if coverer.cases.random else 1e-3) / unchecked, 2)
        # Reports below this share of the top cannot reach it within a period, so they need not be told apart.
        reach = math.exp(-unchecked * float(outbreak.period or 0))
        stopping = (top for top in levels if growth(outbreak.commands_at(watched, rational(top)), top) < 0)
        top = None
        for top in stopping:
            near = [level for level in levels if reach * top <= level < top]
            rungs = [level for level in levels if level < reach * top][-1:] + near if outbreak.period else []
            yield Ladder(watched, [*rungs[:: math.ceil(len(rungs) / _MOST_LEVELS) or 1], top], spacing)
        if top is None and levels:  # up to t_final, slowing the growth may be enough
            yield Ladder(watched, levels[-1:], spacing)

    def _safest(self, coverer: Coverer, lowest: Covered) -> Covered | None:
        """Envelopes that just fit the capacity, at whatever risk that takes."""
        count = (lowest.choice.ladder.most_later_episodes(self.outbreak) or 0) + 2
        last, fitting = lowest, []
        for _ in range(5):
            # The load goes as risk^(-1/power), and the best power as the root of the depth ln(count/risk).
            depth, power = math.log(count / last.choice.risk), last.choice.power
            root = max(math.sqrt(depth) - power * math.log(last.load / 0.998) / (2 * math.sqrt(depth)), 0)
            risk = min(max(count * math.exp(-(root**2)), float(LEAST_RISK)), 0.99)
            if abs(math.log(risk / last.choice.risk)) < 0.05:
                break
            scaled = float(np.clip(power * math.sqrt(math.log(count / risk) / depth), 2, _MOST_POWER))
            try:
                tried = (coverer.cover(replace(last.choice, risk=risk, power=p)) for p in (scaled, power))
                if (covered := next(filter(None, tried), None)) is None:
                    break
            except NotProved:  # the hidden states keep no ratio at so small a risk
                break
            last = covered
            fitting += [covered] if covered.load <= 1 else []
        return min(fitting, key=lambda each: each.choice.risk, default=None)


def _descend(coverer: Coverer, choices: Sequence[Choice]) -> Covered | None:
    """The best of choices that fail at first, then improve, and then get worse."""
    best, worse, place, failures = None, 0, 0, 0
    while place < len(choices) and worse < _PATIENCE:
        covered = coverer.cover(choices[place])
        if covered and (best is None or covered.load < best.load):
            best, worse = covered, 0
        elif best:
            worse += 1
        else:
            failures += 1
        # Failures are costly, so a long run of them is crossed in longer strides.
        place += 1 if best else 1 + failures // 3
    return best
