"""The laws among which a design chooses: multiples of one direction, with offsets. And the provers of their loops."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from epictrl.certificates.asking import asked_setting
from epictrl.certificates.check.domain import block_of
from epictrl.certificates.check.theorems.jumps.modes import between_jumps, mean_field
from epictrl.certificates.entry import Ranges
from epictrl.certificates.search.lmi import check_solver, searching
from epictrl.certificates.search.portfolio import Portfolio
from epictrl.certificates.search.prover import DecayProver
from epictrl.certificates.search.provers.jumps.portfolio import JumpPortfolio, has_jumps
from epictrl.controllers.gains import Gain, check_gain, gain_matrix
from epictrl.controllers.sampled.law import sampled_gain
from epictrl.errors import DesignError
from epictrl.exact.obstacles import NotProved
from epictrl.exact.tables import hull
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.law import Array
from epictrl.loop.observation import Observation
from epictrl.model import Plant


@contextlib.contextmanager
def as_design_error() -> Iterator[None]:
    try:
        with searching():
            yield
    except NotProved as obstacle:
        raise DesignError(f"No gain can be certified. {obstacle}") from None


class Candidates:
    """Attributes:
    multiplying: The places of the inputs that only multiply the cases. What helps there is an offset, not a gain.
    direction, matrix: The gain of which the others are multiples: as a controller takes it, and as a matrix.
    """

    def __init__(
        self,
        plant: Plant,
        direction: Gain | None,
        region: Ranges | None,
        uncertain: Ranges | None,
        solver: str | None,
        unaided: bool,
        observation: Observation | None = None,
    ) -> None:
        idle = ClosedLoop.of(plant, None, observation)
        self.plant, self.observation, self.unaided = plant, idle.observation, bool(unaided)
        self.asked, self.solver = asked_setting(plant, region, uncertain), check_solver(solver)
        self.no_offset = np.zeros(len(plant.inputs))
        given = None if direction is None and plant.inputs else check_gain(1.0 if direction is None else direction)
        with as_design_error():
            direct = between_jumps(mean_field(idle), self.asked).direct
            self.multiplying = [i for i, name in enumerate(plant.inputs) if name not in direct]
            self.direction = self._default_direction() if given is None else given
        self.matrix = gain_matrix(self.direction, plant, "direction")

    def loop(self, gain: Array, period: float, offset: Array | None = None) -> ClosedLoop:
        law = sampled_gain(self.plant, gain, period, 0.0 if offset is None else offset)
        return ClosedLoop.of(self.plant, law, self.observation)

    def provers(
        self, multiple: float, period: float, offset: Array | None = None, *, until_saturation: bool = False
    ) -> list[DecayProver]:
        loop = self.loop(multiple * self.matrix, period, offset)
        if has_jumps(self.plant):
            return JumpPortfolio(loop, self.asked, self.solver, None if self.unaided else False).for_design()
        return Portfolio(loop, self.asked, self.solver, unaided=self.unaided).for_design(
            until_saturation=until_saturation
        )

    @functools.cached_property
    def nominal(self) -> tuple[Array, Array, list[int]]:
        """The middle of the ranges of A and B where no input saturates, and where the block lies among the states."""
        plant, block = self.plant, block_of(self.plant)
        places, columns = [plant.states.index(name) for name in block], []
        for row, (_, high) in enumerate(plant.bounds.values()):
            # A law that sets just this input, so that what it holds is the input itself.
            probe = np.zeros((len(plant.inputs), len(plant.states)))
            probe[row, places] = 0.0 if row in self.multiplying else 1.0 if high > 0 else -1.0
            loop = ClosedLoop.of(plant, sampled_gain(plant, probe, 1.0))
            if has_jumps(plant):
                enclosure = JumpPortfolio(loop, self.asked, self.solver).settings[0].all[-1].enclosure
            else:
                enclosure = Portfolio(loop, self.asked, self.solver, unaided=self.unaided).narrowest()
            middle = np.add(*hull(enclosure.tables[0], enclosure.box)).astype(float) / 2
            columns.append(middle[:, len(block)] if enclosure.holds else np.zeros(len(block)))
        return middle[:, : len(block)], np.column_stack(columns), places

    def _default_direction(self) -> float | Array:
        """Each input reads the infected states that it drains. With none marked, the direction of the LQR gain."""
        plant = self.plant
        direction = np.zeros((len(plant.inputs), len(plant.states)))
        if len(plant.inputs) == 1 and plant.infected and self.multiplying:
            return 1.0
        on_total = len(plant.infected) == 1 or any(chain[0] in plant.infected for chain in plant.stages.values())
        if len(plant.inputs) == 1 and on_total and plant.bounds[plant.inputs[0]][0] >= 0:
            return 1.0
        if len(self.multiplying) == len(plant.inputs):
            return direction
        a, b, places = self.nominal
        if plant.infected:
            signed = np.array([[low < 0] for low, _ in plant.bounds.values()]) & (b.T >= 0).all(axis=1, keepdims=True)
            direction[:, places] = np.where(signed, -np.sign(b.T), b.T < 0) + 0.0
            return direction
        try:
            direction[:, places] = -b.T @ scipy.linalg.solve_continuous_are(a, b, np.eye(len(a)), np.eye(b.shape[1]))
        except ValueError as error:
            raise DesignError("The inputs cannot stabilise this plant, so no gain is certified.") from error
        return direction
