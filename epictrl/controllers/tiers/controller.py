"""`Tiers`: measures that step up with the reports, and down again with care."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import sympy as sp

from epictrl.certificates.certificate import Certificate
from epictrl.controllers.base import Controller
from epictrl.controllers.steps import in_two_steps
from epictrl.errors import InputError, shorten, unknown_name
from epictrl.loop.law import Law, law_symbol
from epictrl.loop.observation import Observation
from epictrl.model import Plant, checks, symbol
from epictrl.model.evaluation import symbols_in
from epictrl.model.functions import Above, IsZero, Maximum, Minimum, Where
from epictrl.model.plant import Start, check_plant

if TYPE_CHECKING:
    from epictrl.assurance.result import Assurance
    from epictrl.simulation.randomness import Uncertain

MAX_TIERS = 20
# Of a period. A holding time of whole periods must not depend on how the times are rounded.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Tiers(Controller):
    """Each period, set an input to the level of the tier that the report calls for.

    The rule steps up at once. Runs log the signal `tier`, and the share of time in each as `tier_0`, `tier_1`, ...

    Args:
        watch: What is reported, such as "I" or "H + C".
        thresholds: In rising order. A report above the first calls for tier 1, and so on.
        levels: The input in tier 0, 1, ..., so one more than there are thresholds. They must not fall.
        period: The time between decisions.
        release: A tier is left for a lower one only once the report is down to this share of its threshold.
        hold: And only after this time in it.
        input: The input to set, if the plant has several.

    Attributes:
        guarantee: From `design`, the `Assurance` or `Certificate` that it keeps the capacity. A changed copy has none.
    """

    watch: str
    thresholds: Sequence[float]
    levels: Sequence[float]
    period: float
    release: float = 1.0
    hold: float = 0.0
    input: str | None = None
    guarantee: "Assurance | Certificate | None" = field(default=None, init=False, compare=False)

    inherits: ClassVar[tuple[str, ...]] = ("x0", "t_final", "observation", "uncertain", "dt", "method")
    """What its design takes from a study's simulation."""

    def __post_init__(self) -> None:
        if not isinstance(self.watch, str):
            raise InputError(f"watch must be an expression such as 'I' or 'H + C', not {shorten(self.watch)}.")
        thresholds, levels = rising(self.thresholds, "thresholds"), rising(self.levels, "levels")
        if len(levels) != len(thresholds) + 1:
            raise InputError(
                f"{len(thresholds)} thresholds make {len(thresholds) + 1} tiers, but levels has {len(levels)} values. "
                "Give one level for each tier, beginning with that below every threshold."
            )
        release = checks.positive(self.release, "release")
        if release > 1:
            raise InputError(f"release is a share of the threshold, so it is at most 1, not {release:g}.")
        period, hold = checks.positive(self.period, "period"), checks.non_negative(self.hold, "hold")
        self._set(thresholds=thresholds, levels=levels, period=period, release=release, hold=hold)

    @classmethod
    @in_two_steps
    def design(
        cls,
        plant: Plant,
        watch: str,
        levels: Sequence[float],
        period: float,
        capacity: Mapping[str, float] | float,
        risk: float = 0.05,
        t_final: float | None = None,
        cost: str = "u",
        guarantee: str = "assured",
        observation: Observation | None = None,
        *,
        release: float = 1.0,
        hold: float = 0.0,
        input: str | None = None,
        uncertain: "Uncertain" = None,
        x0: Start | None = None,
        confidence: float = 0.99,
        paths: int | None = None,
        seed: int = 0,
        dt: float | None = None,
        method: str | None = None,
    ) -> Callable[[], "Tiers"]:
        """The cheapest thresholds that a search finds to keep a capacity. The rule's `guarantee` says that they do.

        Args:
            watch, levels, period, release, hold, input: As for `Tiers`.
            capacity: Limits, as in {"H": 200}. A plain number limits the total infected.
            risk: The chance that is allowed of passing one by `t_final`.
            cost: The mean of its integral is minimised. By default the input that the rule sets.
            guarantee: "assured" by simulation, or "proved", which needs lower thresholds.
            observation, uncertain, x0, dt, method: As for `simulate`. A proof takes ranges in `uncertain`.
            confidence, paths, seed: As for `assure`.

        Raises:
            DesignError: No thresholds do. It says why, and what would.
        """
        from epictrl.controllers.tiers.design import Designer

        levels = rising(levels, "levels")
        if levels[0] == levels[-1]:
            raise InputError(f"levels must rise for thresholds to matter, as [0, 0.4, 0.8] does, unlike {levels}.")
        rule = cls(watch, [0.0] * (len(levels) - 1), levels, period, release, hold, input)
        lever = rule.lever_of(check_plant(plant))
        simulation: dict[str, object] = {"observation": observation, "uncertain": uncertain, "x0": x0}
        simulation |= {"paths": paths, "seed": seed, "dt": dt, "method": method}
        designer = Designer(
            plant, rule, lever, levels, capacity, risk, t_final, cost, guarantee, confidence, simulation
        )

        def work() -> "Tiers":
            thresholds, found = designer.design()
            designed = rule.replace(thresholds=thresholds)
            designed._set(guarantee=found)
            return designed

        return work

    def law(self, plant: Plant) -> Law:
        lever, report = self.lever_of(plant), plant.parse(self.watch, "watch")
        if any(symbol(name) in symbols_in([report]) for name in plant.inputs):
            raise InputError(f"watch = {self.watch!r} reads an input. Watch states alone, such as 'I'.")
        limits = [law_symbol(f"threshold[{k}]") for k in range(len(self.thresholds))]
        levels = [law_symbol(f"level[{k}]") for k in range(len(self.levels))]
        params = dict(zip([*limits, *levels], [*self.thresholds, *self.levels], strict=True))
        command, tier, wait = map(law_symbol, ("command", "tier", "wait"))

        passed = [Above(report - limit) for limit in limits]
        update = {command: _level(passed, levels), tier: sp.Add(*passed)}
        if self.release < 1 or self.hold:
            release, hold = law_symbol("release"), law_symbol("hold")
            # Counted in samples, the memory has few values and no clock, so that a proof can follow it.
            params |= {release: self.release, hold: max(float(np.ceil(self.hold / self.period - _ROUNDING)) - 1, 0.0)}
            unreleased = sp.Add(*(Above(report - release * limit) for limit in limits))
            kept = Where(Above(wait), tier, Minimum(tier, unreleased))
            new = Maximum(update[tier], kept)
            # As a maximum, the command shows that it is at least what the report calls for, whatever is kept.
            kept_level = _level([Above(kept - k) for k in range(len(limits))], levels)
            update = {command: Maximum(update[command], kept_level), tier: new}
            update[wait] = Where(IsZero(new - tier), Maximum(wait - 1, 0), hold)
        return Law(
            output={lever: command},
            params=params,
            held=dict.fromkeys(update, sp.S.Zero),
            update=update,
            period=self.period,
            signals={"tier": tier},
            averages={f"tier_{k}": IsZero(tier - k) for k in range(len(levels))},
        )

    def lever_of(self, plant: Plant) -> str:
        """The input that the rule sets on this plant."""
        if self.input is None and len(plant.inputs) != 1:
            raise InputError(
                f"Tiers sets one input, and the plant has {list(plant.inputs)}. "
                + ("Name it with input=." if plant.inputs else "Add one with inputs= and use it in a rate.")
            )
        name = plant.inputs[0] if self.input is None else self.input
        if name not in plant.inputs:
            raise unknown_name(name, plant.inputs, "input", "Tiers")
        low, high = plant.bounds[name]
        if self.levels[0] < low or self.levels[-1] > high:
            raise InputError(
                f"The levels {list(self.levels)} leave the bounds ({low:g}, {high:g}) of {name}. Change the one or the "
                "other."
            )
        return name


def rising(values: object, what: str) -> list[float]:
    if isinstance(values, str | dict) or not hasattr(values, "__iter__"):
        raise InputError(f"{what} must be a list of numbers, not {shorten(values)}.")
    numbers = [checks.finite(each, f"Each of the {what}") for each in itertools.islice(values, MAX_TIERS + 1)]
    if not 1 <= len(numbers) <= MAX_TIERS:
        raise InputError(f"{what} must hold from 1 to {MAX_TIERS} numbers.")
    if numbers != sorted(numbers):
        raise InputError(f"The {what} must be in rising order, not {shorten(numbers)}.")
    return numbers


def _level(passed: Sequence[sp.Expr], levels: Sequence[sp.Expr]) -> sp.Expr:
    """The level after the last of the conditions that holds."""
    level = levels[0]
    for condition, higher in zip(passed, levels[1:], strict=True):
        level = Where(condition, higher, level)
    return level
