"""`Enclosure`: the infected block of a closed loop, written exactly as a linear system with bounded coefficients.

With x the block and h = C x(t_k) what the law holds,

    dx = (A x + B h) dt + Σ_j (G_j x + H_j h) dW_j + Σ_i d_i dL_i.

A, B, G and H depend on whatever lies in the box. A clipped input is s times its command, for a share s in a known
range, which is part of B and H. Each L_i is a flow that the simulator holds back: it grows only while one compartment
is empty. A continuous law holds nothing: it is part of A and G, and its own states follow the block's in x.

docs/proofs.md derives this under "The loop as a linear system".
"""

import functools
from dataclasses import dataclass

import numpy as np

from epictrl.certificates.check.balance import net_change
from epictrl.certificates.check.domain import Domain, share_of
from epictrl.certificates.check.feedback import LinearFeedback
from epictrl.certificates.check.setting import Setting
from epictrl.exact.obstacles import NotProved, TooLarge
from epictrl.exact.polynomials import Polynomial, expand, multiply, sum_of_terms, value_range
from epictrl.exact.rationals import Exact
from epictrl.exact.slopes import NoSlope
from epictrl.exact.tables import Table, constant_table, table_of, table_product, table_sum
from epictrl.exact.vertices import embed_expanded
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.timing import Continuous
from epictrl.model import Flow, symbol
from epictrl.model.display import expression_text

MAX_BLOCK = 64


@dataclass(frozen=True)
class Push:
    """Holding a flow back moves x along `direction`, and happens only while x[face] = 0."""

    direction: tuple[int, ...]
    face: int


class Enclosure:
    """Attributes:
    size: The length of x.
    tables: [A B], and then [G_j H_j] for each noise that reaches the block.
    box: The ranges of all that is in them.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain, self.plant, self.block, self.timing = domain, domain.plant, domain.block, domain.timing
        if len(self.block) > MAX_BLOCK:
            raise TooLarge(f"it would be about {len(self.block)} states, past the limit of {MAX_BLOCK}")
        self.feedback = LinearFeedback(domain)
        self.size = len(self.feedback.variables) if isinstance(self.timing, Continuous) else len(self.block)
        drift, *noises = (self._table(noise) for noise in (None, *self.plant.noises))
        self.tables = [drift, *(table for table in noises if any(table.flat))]
        self.box = self.feedback.with_gains(self.feedback.factoring.box)

    @classmethod
    def of(cls, loop: ClosedLoop, setting: Setting, *, unaided: bool = False) -> "Enclosure":
        return cls(Domain(loop, setting, unaided=unaided))

    def _table(self, noise: str | None) -> Table:
        feedback, inputs = self.feedback, self.domain.moving_inputs
        width = len(feedback.variables)
        rows = [self._row(name, noise) for name in self.block]
        for name, each in list(feedback.memory.items())[: self.size - len(self.block)]:
            what = f"The rate of the law's own state {self.domain.commands.shown(name)}"
            rows.append([{}] * (width + len(inputs)) if noise else feedback.with_inputs(each.change, what))
        table = table_of(rows, width + len(inputs))

        passed = feedback.held_command[[self.plant.inputs.index(name) for name in inputs]]
        for i, name in enumerate(inputs):
            share = expand(share_of(name), self.domain.box)
            passed[i] = [multiply(share, entry) for entry in passed[i]]
        own, fed = table[:, : self.size], table_product(table[:, width:], passed)
        if isinstance(self.timing, Continuous):
            return table_sum(own, table_product(fed, constant_table(feedback.measure)))
        return np.hstack([own, fed])

    def _row(self, name: str, noise: str | None) -> list[Polynomial]:
        factoring = self.feedback.factoring
        what, subject = f"The {'drift' if noise is None else 'noise'} of {name}", self.domain.subject
        try:
            row, rest = factoring.split(net_change(self.plant, name, factoring.box, noise))
        except NoSlope as error:
            term = expression_text(error.term, self.plant.states)[:80]
            raise NotProved(f"{what} has the term {term}, which jumps, or whose slope has no bound.") from None
        if rest:
            left = sum_of_terms(rest)
            others = [each for each in self.domain.outside if left.has(symbol(each))]
            hint = "" if self.plant.infected else " Name the states that are to die out in infected=."
            hint += f" If {others[0]} holds infection too, add it to infected=." if others else ""
            term = expression_text(left, self.plant.states)[:80]
            raise NotProved(f"{what} has the term {term}, which does not vanish with {subject}.{hint}")
        return row

    @property
    def noisy(self) -> bool:
        """Whether noise reaches the block."""
        return len(self.tables) > 1

    @property
    def holds(self) -> bool:
        """Whether anything that the law holds acts on the block. If not, its timing does not matter."""
        return any(any(table[:, self.size :].flat) for table in self.tables)

    @functools.cached_property
    def fed_back(self) -> Table:
        """F = B C, by which the state at the last update enters the drift."""
        held = self.tables[0][:, self.size :]
        measure = self.feedback.measure[: held.shape[1], : self.size]
        return table_product(held, constant_table(measure))

    @functools.cached_property
    def vertices(self) -> tuple[tuple[Exact, ...], ...]:
        """Values of the `tables` in whose convex hull they always lie."""
        return embed_expanded(self.tables, self.box, joint=self.domain.setting.joint).vertices

    @functools.cached_property
    def _limits(self) -> list[tuple[Flow, str]]:
        touching = [flow for flow in self.plant.flows if flow.source in self.block or flow.target in self.block]
        return [(flow, end) for flow in touching for end in self.domain.flows.limited_ends(flow)]

    @functools.cached_property
    def pushes(self) -> list[Push]:
        """The limits that act while a state of the block is empty."""
        of_law = (0,) * (self.size - len(self.block))
        found = (
            Push(tuple(flow.effect(end) * flow.effect(name) for name in self.block) + of_law, self.block.index(end))
            for flow, end in self._limits
            if end in self.block
        )
        return list(dict.fromkeys(found))

    @property
    def outer_limits(self) -> list[str]:
        """Other compartments that limit a flow into the block when they are empty. That only takes cases away."""
        return list(dict.fromkeys(end for _, end in self._limits if end not in self.block))

    @property
    def must_not_empty(self) -> list[str]:
        """With more in x than one state, taking cases from one can raise a Lyapunov function. So the claim ends."""
        several, delayed = len(self.feedback.variables) > 1, self.domain.loop.observation.delay
        return self.outer_limits if (several or delayed) and self.outer_limits and not self._is_monotone() else []

    def _is_monotone(self) -> bool:
        """Whether fewer cases now mean fewer of each kind later, on every path."""
        if self.domain.moving_inputs or self.pushes or not self.domain.setting.monotone:
            return False
        drift, *noises = (table[:, : self.size][~np.eye(self.size, dtype=bool)] for table in self.tables)
        crossed_noise = any(entry for table in noises for entry in table)
        return not crossed_noise and all(value_range(entry, self.box).low >= 0 for entry in drift)
