"""What a policy minimises, as it is measured on the simulated paths of any strategy."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from epictrl.loop.law import Array
from epictrl.model import TIME, Plant, evaluate, symbol
from epictrl.model.rewriting import rename

RUNNING, OVERRUN = "policy:running", "policy:overrun"
"""The names of its integrals."""


@dataclass(frozen=True)
class Objective:
    """The mean of the integral of exp(-discount t) cost, plus exp(-discount T) terminal_cost; where the chance of ever
    passing a limit of the `capacity` may be at most `risk`."""

    cost: str = "0"
    terminal_cost: str = "0"
    params: Mapping[str, float] = field(default_factory=dict)
    discount: float = 0.0
    capacity: Mapping[str, float] = field(default_factory=dict)
    risk: float = 0.05

    @classmethod
    def of(cls, statement: Mapping[str, Any]) -> "Objective":
        """From the arguments of a design."""
        return cls(**{name: statement[name] for name in cls.__dataclass_fields__ if name in statement})

    def integrals(self) -> dict[str, str]:
        """What a simulation must add up for `costs` and `breaches`."""
        running = self._with_numbers(self.cost)
        if self.discount:
            running = f"exp(-{self.discount!r}*t)*({running})"
        excesses = [f"max(({text}) - {limit!r}, 0)" for text, limit in self.capacity.items()]
        return {RUNNING: running} | ({OVERRUN: " + ".join(excesses)} if excesses else {})

    def running(self, plant: Plant) -> sp.Expr:
        """Before the discount."""
        return plant.parse(self._with_numbers(self.cost), "the cost")

    def terminal(self, plant: Plant) -> sp.Expr:
        """Before the discount."""
        return plant.parse(self._with_numbers(self.terminal_cost), "the terminal cost")

    def loads(self, plant: Plant) -> list[sp.Expr]:
        """Each limited quantity, as a share of its limit."""
        return [plant.parse(f"({text})/{limit!r}", "capacity") for text, limit in self.capacity.items()]

    def costs(
        self, plant: Plant, metrics: Mapping[str, Array], t_final: float, draws: Mapping[str, Array] | None = None
    ) -> Array:
        """Each path's cost. `draws` has any parameters that differ from path to path."""
        drawn = {symbol(name): values for name, values in (draws or {}).items() if name in plant.params}
        finals = {symbol(name): metrics[f"final_{name}"] for name in plant.readable}
        [at_end] = evaluate([self.terminal(plant)], {**plant.param_values, **drawn, **finals, TIME: t_final})
        return metrics[RUNNING] + np.exp(-self.discount * t_final) * at_end

    def breaches(self, metrics: Mapping[str, Array]) -> NDArray[np.bool_]:
        """Whether each path ever passes the capacity."""
        return metrics[OVERRUN] > 0 if self.capacity else np.zeros(len(metrics[RUNNING]), bool)

    def _with_numbers(self, text: str) -> str:
        return rename(text, lambda name: f"({self.params[name]!r})" if name in self.params else name)
