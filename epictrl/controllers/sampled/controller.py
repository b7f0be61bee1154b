"""u(t) = K x(t_k), held from each sample to the next (Zhu, Liu, Dong and Wu, 2025)."""

from dataclasses import dataclass

from epictrl.controllers.base import Controller
from epictrl.controllers.gains import check_gain, linear_output
from epictrl.model import Plant, checks, symbol
from epictrl.simulation.law import Array, Law, law_symbol


@dataclass(frozen=True, eq=False, repr=False)
class SampledFeedback(Controller):
    gain: float | Array
    period: float

    def __post_init__(self) -> None:
        self._set(gain=check_gain(self.gain), period=checks.positive(self.period, "period"))

    def law(self, plant: Plant) -> Law:
        copies = {name: law_symbol(f"held:{name}") for name in plant.states}
        output, params = linear_output(self.gain, plant, copies)
        read = {copy: symbol(name) for name, copy in copies.items() if any(u.has(copy) for u in output.values())}
        return Law(output=output, params=params, held=read, update=read, period=self.period)
