"""`Tiers.design`: search by simulation, then lower the thresholds until they are assured or proved."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from epictrl.assurance.draws import own_seed
from epictrl.assurance.entry import Limits, assure, read_capacity, read_confidence, read_question, read_simulation
from epictrl.assurance.result import Assurance
from epictrl.assurance.trial import Trial
from epictrl.certificates.asking import asked_limits, asked_setting
from epictrl.certificates.certificate import Certificate
from epictrl.certificates.entry import certify
from epictrl.controllers.base import Controller
from epictrl.controllers.tiers.search import COST, Search, Thresholds, edge, scaled, spaced
from epictrl.errors import DesignError, InputError, unknown_name
from epictrl.loop.observation import Observation
from epictrl.model import Plant, checks
from epictrl.simulation.randomness import from_today

GUARANTEES = ("assured", "proved")

_AIM = 0.75
"""The search aims at this share of the risk. The rest is the room that a test needs to pass on other paths."""

_FEWEST_PATHS, _MOST_PATHS, _STEPS_IN_A_SCORE = 256, 2048, 3e6
_ADAPTIVE_STEP_COST = 20
_RETREATS = (1, 0.93, 0.85, 0.75, 0.6, 0.4, 0.2, 0.05, 0)
_MOST_PROOFS, _TIGHT, _AIMED_LOAD = 6, 0.94, 0.98
_NEAR = 0.65
"""Once thresholds are proved that are this share of the simulation's, no other spacing is tried."""


@dataclasses.dataclass
class Designer:
    """The constructor checks the arguments, and `design` does the work. `rule` has any thresholds."""

    plant: Plant
    rule: Controller
    lever: str
    levels: Sequence[float]
    capacity: Limits
    risk: float
    t_final: float | None
    cost: str
    guarantee: str
    confidence: float
    simulation: dict[str, Any]

    def __post_init__(self) -> None:
        if self.guarantee not in GUARANTEES:
            raise unknown_name(self.guarantee, GUARANTEES, "guarantee")
        given = self.simulation
        self.plant, given["uncertain"] = from_today(self.plant, given["x0"], given["uncertain"])
        if not read_capacity(self.plant, self.capacity):
            raise InputError("capacity is empty. Give a number, or a limit such as {'H': 200}.")
        self.risk, self.confidence = checks.chance(self.risk, "risk"), read_confidence(self.confidence)
        if self.cost == "u" and "u" not in (*self.plant.states, *self.plant.inputs, *self.plant.definitions):
            self.cost = self.lever
        self.plant.parse(self.cost, "cost")
        self.simulation["observation"] = _read_observation(self.simulation["observation"])
        if self.simulation["paths"] is not None:
            checks.whole(self.simulation["paths"], "paths")
        setup = read_simulation(self.plant, self.rule, self.t_final, self.simulation)
        self.plant, self.seed, self.t_final = self.plant.with_start(setup.start), setup.seed, setup.t_final
        self.simulation |= {"x0": None, "uncertain": setup.uncertain}
        if self.guarantee == "proved":
            asked_limits(self.plant, self.capacity, asked_setting(self.plant, None, setup.uncertain))

    def design(self) -> tuple[Thresholds, Assurance | Certificate]:
        search = self._search()
        if (best := search.best()) is None:
            raise DesignError(self._why_none(search))
        return self._assured(best) if self.guarantee == "assured" else self._proved(best, search)

    def _search(self) -> Search:
        settings = {**self.simulation, "integrals": {COST: self.cost}, "seed": own_seed("tiers search", self.seed)}
        question = read_question(
            self.plant, self.rule, self.t_final, self.capacity, None, _AIM * self.risk, self.confidence, settings
        )
        trial, paths = Trial(question), 1
        if trial.is_random():
            if not self.risk:
                raise DesignError("The loop is random, so no capacity is certain. Give a risk above 0.")
            steps = question.t_final / trial.step * (_ADAPTIVE_STEP_COST if question.method == "adaptive" else 1)
            paths = min(max(round(_STEPS_IN_A_SCORE / steps), _FEWEST_PATHS), _MOST_PATHS)
        return Search(self.rule, len(self.levels) - 1, dataclasses.replace(question, paths=paths))

    def _assured(self, best: Thresholds) -> tuple[Thresholds, Assurance]:
        """Each attempt has fresh noise and half of the doubt that is left, so all together keep the confidence."""
        for attempt, factor in enumerate(_RETREATS):
            thresholds = scaled(best, factor)
            found = assure(
                self.plant,
                self.rule.replace(thresholds=thresholds),
                self.t_final,
                capacity=self.capacity,
                risk=self.risk,
                confidence=1 - (1 - self.confidence) / 2 ** (attempt + 1),
                **{**self.simulation, "seed": own_seed("tiers test", self.seed, attempt)},
            )
            if found.status == "passed":
                return thresholds, found
        mend = " Raise the top level, the capacity or the risk." * (found.status == "failed")
        raise DesignError(f"No thresholds were assured, not even thresholds of 0: {found.claim}{mend}")

    def _proved(self, best: Thresholds, search: Search) -> tuple[Thresholds, Certificate]:
        """A proof by episodes favours other spacings than the simulation does, so several are tried."""
        count, tried = len(best), {best: self._proof(best)}
        top = best[-1] or min(search.question.capacity.values())
        own = [tuple(each / top for each in best)] if best[-1] else []
        for shape in dict.fromkeys([*own, spaced(count, 1), spaced(count, 4)]):
            if any(each[-1] >= _NEAR * best[-1] or _knows_the_timing(tried[each]) for each in _proved_in(tried)):
                break
            self._close_in(shape, top, tried)
            top = max((each[-1] for each in _proved_in(tried)), default=top / 2)
        if (cheapest := search.cheapest(_proved_in(tried))) is not None:
            return cheapest, tried[cheapest]
        nearest = min(tried, key=lambda each: self._load(tried[each]))
        raise DesignError(
            f"No thresholds were proved to keep the capacity. At {list(nearest)}: {tried[nearest].reason} "
            f"In simulation {list(best)} keep it, so try guarantee='assured'."
        )

    def _close_in(self, shape: Thresholds, top: float, tried: dict[Thresholds, Certificate]) -> None:
        """Add proofs to `tried`, towards the highest thresholds of one shape that are proved."""
        good, bad = (0.0, 0.0), (math.inf, math.inf)  # each a top threshold and its load
        for _ in range(_MOST_PROOFS):
            if (thresholds := scaled(shape, top)) not in tried:
                tried[thresholds] = self._proof(thresholds)
            load = self._load(tried[thresholds])
            good, bad = ((top, load), bad) if load <= 1 else (good, (top, load))
            if _TIGHT <= load <= 1 or good[0] >= _TIGHT * bad[0]:
                break
            if good[0] and bad[1] < math.inf:  # on a line through both, in logarithms
                share = math.log(_AIMED_LOAD / good[1]) / math.log(bad[1] / good[1])
                top = good[0] * (bad[0] / good[0]) ** min(max(share, 0.2), 0.8)
            elif good[0] and bad[0] < math.inf:
                top = math.sqrt(good[0] * bad[0])
            else:
                top *= min(max(_AIMED_LOAD / load, 1 / 8), 8)

    def _proof(self, thresholds: Thresholds) -> Certificate:
        return certify(
            self.plant,
            self.rule.replace(thresholds=thresholds),
            capacity=self.capacity,
            risk=self.risk,
            t_final=self.t_final,
            observation=self.simulation["observation"],
            uncertain=self.simulation["uncertain"],
        )

    def _load(self, proof: Certificate) -> float:
        """The lowest peak that is proved, as a share of the capacity."""
        limits = asked_limits(self.plant, self.capacity, asked_setting(self.plant))
        least = proof.values.get("least_capacity", {})
        return max(max(least.get(name, math.inf) / limit for name, limit in limits.items()), 1e-9)

    def _why_none(self, search: Search) -> str:
        """What the strictest rule achieves, and the least capacity and top level with which it would be safe."""
        strictest, aim = self.rule.replace(thresholds=[0.0] * search.count), search.question.risk
        *lower, top = self.levels
        mends = []

        def fits(room: float) -> bool:
            return search.measure(strictest, room).risk <= aim

        def suffices(rise: float) -> bool:
            return search.measure(strictest.replace(levels=[*lower, min(top + rise, most)])).risk <= aim

        if fits(1e6):
            room = edge(fits, 1e6, 1)
            limits = (f"{1.005 * room * limit:.3g} for {text}" for text, limit in search.question.capacity.items())
            mends.append(f"a capacity of {' and '.join(limits)}")
        most = min(self.plant.bounds[self.lever][1], top + 100 * (abs(top) or 1))
        if most > top and suffices(most - top):
            level = top + edge(suffices, most - top, 1e-3 * (most - top))
            mends.append(f"a top level of {min(level + 0.005 * abs(level), most):.3g}")
        paths = f" on {search.measure(strictest).risk:.1%} of the paths" * (search.question.paths > 1)
        mend = f"It would keep it with {', or with '.join(mends)}." if mends else "Check that the input lowers it."
        return (
            f"No thresholds keep the capacity. Even with {self.lever} = {top:g} at every report above 0, the rule "
            f"passes it{paths}. {mend}"
        )


def _proved_in(tried: Mapping[Thresholds, Certificate]) -> list[Thresholds]:
    return [each for each, proof in tried.items() if proof.status == "certified" and proof.covers_start]


def _knows_the_timing(proof: Certificate) -> bool:
    """Such a proof favours the spacing that the simulation does, and takes too long to try many."""
    return not {"chain", "trajectory"}.isdisjoint(proof.evidence["proof"])


def _read_observation(given: object) -> object:
    """A study file gives a table."""
    if not isinstance(given, Mapping):
        return given
    known = [each.name for each in dataclasses.fields(Observation)]
    for name in given:
        if name not in known:
            raise unknown_name(name, known, "key of an observation")
    return Observation(**given)
