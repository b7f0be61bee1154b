"""Units in which a model's states, inputs and rates are near 1."""

from dataclasses import dataclass

import numpy as np

from epictrl.controllers.fuzzy.model import TakagiSugeno
from epictrl.loop.law import Array


@dataclass(frozen=True)
class Units:
    """A typical size of each state and input, and a typical rate."""

    states: Array
    inputs: Array
    rate: float

    @classmethod
    def of(cls, model: TakagiSugeno, least_rate: float = 0.0) -> "Units":
        sizes = np.abs(model.centre)
        widths = [(high - low) / 2 for name, (low, high) in model.sector.items() if name in model.states]
        sizes = np.where(sizes > 1e-9 * sizes.max(), sizes, max([sizes.max(), *widths]) or 1.0)
        rate = max(float(np.abs(np.linalg.eigvals(model.A)).max()), least_rate) or 1.0
        return cls(sizes, rate / np.linalg.norm(model.B / sizes[:, None], axis=0), rate)

    @classmethod
    def unchanged(cls, model: TakagiSugeno) -> "Units":
        return cls(np.ones(len(model.states)), np.ones(len(model.inputs)), 1.0)
