"""`Law`: what every controller compiles to, and all that the simulator knows about a controller."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Protocol

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from epictrl.loop.translation import translate
from epictrl.model import Plant, symbol
from epictrl.model.tabulated import Column
from epictrl.model.tabulated import Table as Table

Array = NDArray[np.float64]


def law_symbol(name: str) -> sp.Symbol:
    """A symbol of the law's own. Users cannot type its name, so it never collides with the plant's."""
    return symbol(f"law:{name}")


@dataclass(frozen=True, eq=False)
class Jump:
    """At first, first + period, ..., some of a law's held variables and integrators take new values, which are all
    computed from the old ones."""

    period: float
    first: float
    changes: Mapping[sp.Symbol, sp.Expr]


class Callback(Protocol):
    """Python code that runs at each tick of the clock, for all paths at once."""

    def __call__(self, time: float, state: Array, /) -> Array:
        """From the observed states or `Law.reads`, to the `Law.commands` held from now on. Both have a row a path."""


@dataclass(frozen=True, eq=False)
class Law:
    """A control law as expressions in `t`, the plant's symbols and symbols of its own (see `law_symbol`).

    A plant state stands for what the controller observes of it, and a plant parameter for its nominal value. A plant
    input stands for the applied input, within its bounds; `output` and `definitions` cannot use it. Put numbers in
    `params`, not in the expressions, and a change of them needs no new kernel. SymPy's inequalities, logic,
    `Piecewise`, `Max` and the like are welcome: the law holds them as the functions of `model.functions`.

    The law updates at t = 0 and then whenever its clock ticks (`period`, `ticks`) or its `guard` holds. With both a
    clock and a guard, the guard is looked at only on the ticks. A law with neither is continuous and never updates.

    Attributes:
        output: Each input's command, before its bounds. An input that is left out is commanded 0.
        params: Numbers that enter at run time.
        definitions: Intermediate values, in order; each may use the earlier ones.
        held: Variables that change only at updates, each with its value before the first.
        update: The new values of held variables, all computed from the old ones.
        integrators: Continuous states, each with (start, rate of change). A start may use the states at t = 0 and
            the definitions that depend on nothing else.
        period: The time between the clock's ticks.
        ticks: The times of an irregular clock, in place of `period`.
        guard: A condition (1 or 0) that calls for an update.
        dwell: The least time between updates by the guard.
        tables: Functions of time.
        signals: Values to record in `Run.signals`.
        averages: Values whose means over time become metrics.
        commands: Held variables that `callback` sets.
        callback: Called once for each run, it returns the function that is called at each tick. If that function has
            a list `warnings` when the run ends, the run reports them. If `callback` has a method `for_run`, that is
            given the run's setup and returns the callback to use.
        reads: What the callback is given, in place of the observed states.
        jumps: Changes on clocks of their own, such as a filter's. They are made in order, after the reports of that
            time are published and before any update, and they do not count as updates.
        estimates: What the law takes some of the plant's states and parameters to be. Runs log each, and its error.
        columns: Numbers to look up, with `Entry` and `Place`.
        review: Called when a run ends, with its length and each path's `averages` and final states, by name. It
            returns what the run must warn of.
    """

    output: Mapping[str, sp.Expr] = field(default_factory=dict)
    params: Mapping[sp.Symbol, float] = field(default_factory=dict)
    definitions: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    held: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    update: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    integrators: Mapping[sp.Symbol, tuple[sp.Expr, sp.Expr]] = field(default_factory=dict)
    period: float | None = None
    ticks: Sequence[float] | None = None
    guard: sp.Expr | None = None
    dwell: float = 0.0
    tables: Mapping[sp.Symbol, Table] = field(default_factory=dict)
    signals: Mapping[str, sp.Expr] = field(default_factory=dict)
    averages: Mapping[str, sp.Expr] = field(default_factory=dict)
    commands: Sequence[sp.Symbol] = ()
    callback: Callable[[], Callback] | None = None
    reads: Sequence[sp.Expr] | None = None
    jumps: Sequence[Jump] = ()
    estimates: Mapping[str, sp.Expr] = field(default_factory=dict)
    columns: Mapping[sp.Symbol, Column] = field(default_factory=dict)
    review: Callable[[float, Mapping[str, Array]], Sequence[str]] | None = None

    def __post_init__(self) -> None:
        for name, value in self._rewritten(translate).items():
            object.__setattr__(self, name, value)

    def _rewritten(self, rewrite: Callable[[sp.Expr], sp.Expr]) -> dict[str, Any]:
        """The fields that hold expressions, with each of those rewritten."""

        def each_of(named: Mapping[Any, sp.Expr]) -> dict[Any, sp.Expr]:
            return {key: rewrite(value) for key, value in named.items()}

        mappings = ("output", "definitions", "held", "update", "signals", "averages", "estimates")
        return {name: each_of(getattr(self, name)) for name in mappings} | {
            "integrators": {key: (rewrite(start), rewrite(rate)) for key, (start, rate) in self.integrators.items()},
            "guard": None if self.guard is None else rewrite(self.guard),
            "reads": None if self.reads is None else tuple(map(rewrite, self.reads)),
            "jumps": tuple(replace(jump, changes=each_of(jump.changes)) for jump in self.jumps),
        }

    def substituted(self, meanings: Mapping[sp.Expr, sp.Expr]) -> "Law":
        """A plain law in which each of these symbols stands for another expression."""
        same = {each.name: getattr(self, each.name) for each in fields(Law)}
        return Law(**same | self._rewritten(lambda expression: sp.S(expression).xreplace(meanings)))

    def expressions(self) -> list[sp.Expr]:
        """All that the law holds."""
        found: list[sp.Expr] = []
        self._rewritten(found.append)
        return list(map(sp.S, found))

    @property
    def clocked(self) -> bool:
        return self.period is not None or self.ticks is not None

    @property
    def triggered(self) -> bool:
        """Whether the guard is watched all the time."""
        return self.guard is not None and not self.clocked

    @property
    def continuous(self) -> bool:
        return not self.clocked and self.guard is None


class HasLaw(Protocol):
    """A controller, as the simulator sees it."""

    def law(self, plant: Plant) -> Law: ...
