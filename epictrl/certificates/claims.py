"""`Claim`: what a proof shows, as data. Sentences are written from it, and nothing reads them back."""

from typing import Literal

import msgspec

Status = Literal["certified", "refuted", "inconclusive"]
Kind = Literal["convergence", "set point", "capacity", "necessary conditions"]
Scope = Literal["global", "region", "local"]
Sense = Literal["surely", "in mean square", "in the mean", "almost surely"]
Reachable = Literal["tau_star", "threshold_star", "delay_star"]
Figures = dict[str, float | dict[str, float]]

USUAL_RISK = 0.05
"""The chance of an end up to which a claim covers the start, unless another is asked for."""

FRACTION = "the reported fraction"
"""Its name among the uncertain parameters."""

Premise = Literal[
    "continuous time",
    "fixed gaps",
    "watched always",
    "acts at once",
    "constant parameters",
    "almost sure beyond",
    "uniform rate",
    "not sufficient",
    "floating point",
    "no narrow pulse",
    "timed events",
    "stationary pulses",
    "inputs in turn",
    "scanned minimum",
    "priced supply",
    "rounded set point",
    "any sign",
    "stays empty",
    "rare paths",
    "any regime",
    "pulses on time",
    "whole people",
    "series in range",
]
"""Assumptions that have no figures. `wording.PREMISES` has the sentence for each."""


class Record(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """Typed data that is saved as JSON, and held to its schema when it is read."""


class Range(Record, frozen=True):
    """low <= quantity <= high. None is an open side."""

    quantity: str
    low: float | None = None
    high: float | None = None


class Statement(Record, frozen=True, tag_field="says", tag=str.lower):
    """The heart of a claim. Its figures are the claim's `values`."""


class Decays(Statement, frozen=True):
    """The `states` tend to 0 exponentially.

    Attributes:
        infected: Whether they are infected states, and not the whole state of a plant that marks none.
        gaps: It holds for every sequence of gaps between samples up to this.
        period: It holds at just this period.
        unaided: Cases stay non-negative with no flow out of them limited.
        limited: The proof lets a held removal empty a compartment.
        waits: The cases are shown to fall only once some totals have settled.
    """

    states: tuple[str, ...]
    infected: bool
    sense: Sense
    gaps: float | None = None
    period: float | None = None
    unaided: bool = False
    limited: bool = False
    waits: bool = False


class Settles(Statement, frozen=True):
    """The two states tend to the disease-free state, where the susceptibles are at `level`, almost surely."""

    susceptible: str
    infected: str
    level: float | None


class Rest(Record, frozen=True):
    """An equilibrium without infection, about which a loop is linearised.

    Attributes:
        lever: How the inputs act on a small outbreak: through their gain, only through their value at no cases, or
            not at all.
    """

    states: tuple[str, ...]
    others: dict[str, float]
    params: dict[str, float]
    lever: Literal["gain", "offset", "none"]


class Grows(Statement, frozen=True):
    """Small outbreaks near `rest` grow: by `factor` in each `period`, or at `rate`, which may be their logarithm's.

    With `seasonal`, the period is that of rates or commands which repeat in time.
    """

    rest: Rest
    noisy: bool
    factor: float | None = None
    period: float | None = None
    rate: float | None = None
    logarithm: bool = False
    seasonal: bool = False


class Unstable(Statement, frozen=True):
    """The loop linearised at `rest` is unstable. With `emptying`, a limited flow may end the outbreak all the same."""

    rest: Rest
    mean_square: bool
    emptying: bool = False


class Unsettled(Statement, frozen=True):
    """No proof was found at the law's `own` period, threshold or delay, but one for the value among the figures."""

    figure: Reachable
    own: float
    scope: Scope


class MeetsConditions(Statement, frozen=True):
    """A plan meets Pontryagin's conditions for minimising `cost` and `terminal_cost` over [0, t_final] from `start`."""

    cost: str | None
    terminal_cost: str | None
    t_final: float
    start: dict[str, float]
    limits: tuple[Range, ...]
    scale: float
    supplies: tuple[str, ...] = ()


class Stays(Statement, frozen=True):
    """The states of `set_point`, the infected first, stay near it in mean square.

    Attributes:
        needs_horizon: Noise acts at the set point, so an end has no bound for all time, and no `t_final` was given.
        endemic: Whether there are cases at the set point.
    """

    set_point: dict[str, float]
    noisy: bool
    needs_horizon: bool = False
    endemic: bool = False


class StaysUnder(Statement, frozen=True):
    """From the plant's own start, each quantity stays at or under its limit, but for the chance among the figures.

    Attributes:
        surely: Whether the levels of `least_capacity` hold with no risk at all.
        curbed: Whether any of them is lower than the population allows anyway.
    """

    limits: dict[str, float]
    surely: bool
    curbed: bool


AnyStatement = Stays | Decays | Settles | Grows | Unstable | Unsettled | MeetsConditions | StaysUnder


class Omission(Record, frozen=True):
    """One reason why the claim is not proved of the plant's own start and parameters.

    Attributes:
        why: The start is "outside" those that are admitted, or enters them only "later"; the claim is for starts
            "near" a state; it has "ended" at the start already, or the "risk" that it does is too high or "unbounded";
            or the "parameter" `name` has a `value` outside its range.
    """

    why: Literal["outside", "later", "near", "ended", "risk", "unbounded", "parameter"]
    name: str = ""
    value: float | None = None


class Coverage(Record, frozen=True):
    """Where, and for how long, a statement holds.

    Attributes:
        region: It ends when the state leaves these ranges,
        commands: or a command, before its input's bounds, leaves these,
        emptied: or one of these compartments is empty.
        totals: The start lies in these ranges. Without a region, the loop never leaves them.
        non_negative, positive: The start is non-negative, and above 0 in these states.
        attracting: Every other non-negative start enters the totals.
        parameters: The uncertain parameters' ranges.
        risk, t_final: The chance of an end that is put up with, and the time up to which it is counted.
        omissions: Empty if the plant's own start and parameters are covered, or if it has no start.
        part_of: The region that was asked for, if only part of it is covered.
    """

    region: tuple[Range, ...] = ()
    commands: tuple[Range, ...] = ()
    emptied: tuple[str, ...] = ()
    totals: tuple[Range, ...] = ()
    non_negative: bool = False
    positive: tuple[str, ...] = ()
    attracting: bool = False
    parameters: tuple[Range, ...] = ()
    risk: float | None = None
    t_final: float | None = None
    omissions: tuple[Omission, ...] = ()
    part_of: tuple[Range, ...] = ()

    @property
    def can_end(self) -> bool:
        return bool(self.region or self.commands or self.emptied)


class Claim(Record, frozen=True):
    """Attributes:
    covers_start: True only if it is proved that the statement applies to the plant's own start and parameters.
    """

    status: Status
    kind: Kind
    statement: AnyStatement
    scope: Scope | None = None
    values: Figures = msgspec.field(default_factory=dict)
    coverage: Coverage = Coverage()
    premises: tuple[Premise, ...] = ()
    covers_start: bool = False

    def figure(self, name: str) -> float | None:
        """The value of this name, if there is one and it is a single number."""
        value = self.values.get(name)
        return None if isinstance(value, dict) else value

    @property
    def endemic(self) -> bool:
        """Whether it is about a set point at which the outbreak goes on."""
        return isinstance(self.statement, Stays) and self.statement.endemic

    @property
    def omits(self) -> str:
        """What of the plant's own the claim leaves out: "start", "parameter values", both, or nothing."""
        reasons = {each.why for each in self.coverage.omissions}
        parts = ["start"] if reasons - {"parameter"} and self.status == "certified" else []
        parts += ["parameter values"] if "parameter" in reasons and self.status != "inconclusive" else []
        return " or ".join(parts)

    @property
    def limited(self) -> bool:
        """Whether its proof lets a held removal empty a compartment."""
        return isinstance(self.statement, Decays) and self.statement.limited

    @property
    def empties(self) -> bool:
        """Whether all that is known against the loop is that it may empty a compartment."""
        return isinstance(self.statement, Unstable) and self.statement.emptying
