"""`Question`: all that an assurance depends on."""

from collections.abc import Mapping
from dataclasses import dataclass

from epictrl.assurance.draws import Replay
from epictrl.loop.law import HasLaw, Law
from epictrl.loop.observation import Observation
from epictrl.model import Plant
from epictrl.simulation.randomness import OutsetDraws, Uncertain


@dataclass(frozen=True, kw_only=True, eq=False)
class Question:
    """Is the chance that a path passes a `capacity` or misses what is `require`d at most `risk`?

    The plant holds the start, and `paths` is the cap. The other fields are the arguments of `assure`, with the
    defaults written in.
    """

    plant: Plant
    controller: HasLaw | Law | None
    t_final: float
    capacity: Mapping[str, float]
    require: tuple[str, ...]
    risk: float
    confidence: float
    paths: int
    seed: int
    dt: float
    method: str
    integrals: Mapping[str, str]
    extinct_below: float | None
    observation: Observation | None
    uncertain: Uncertain

    @property
    def is_replayed(self) -> bool:
        """Whether the uncertain values are those that a file kept, because it could not hold their source."""
        return isinstance(self.uncertain, Replay)

    @property
    def starts_today(self) -> bool:
        """Whether the paths start from a nowcast."""
        return isinstance(self.uncertain, OutsetDraws)

    @property
    def holds_code(self) -> bool:
        """Whether the controller is a user's own class, or holds a function."""
        if self.controller is None:
            return False
        is_ours = type(self.controller).__module__.startswith("epictrl.")
        return not is_ours or any(map(callable, vars(self.controller).values()))

    @property
    def demand(self) -> str:
        """What each path must do, in words."""
        limits = [f"{text} <= {limit:.10g} throughout" for text, limit in self.capacity.items()]
        return " and ".join([*limits, *self.require]) + f", up to {self.plant.calendar.named(self.t_final)}"
