"""A proof that reads only a plant's drift and noise must not be given a plant that holds more."""

from epictrl.exact.obstacles import NotProved
from epictrl.model import Feature, Plant
from epictrl.model.features import unhandled

JUMPS = (Feature.REGIMES, Feature.RANDOM_EVENTS, Feature.TIMED_EVENTS)
"""What the theorems in `theorems/jumps` take into account, and no other does."""


def require_covered(plant: Plant, *covered: Feature) -> None:
    """Stages are always covered, since they are written out as ordinary states."""
    if not (found := unhandled(plant.features, (Feature.STAGES, *covered))):
        return
    if beyond := unhandled(plant.features, (Feature.STAGES, Feature.SERIES, *JUMPS)):
        raise NotProved(f"The proofs do not cover a plant with {beyond}. assure gives a statistical guarantee instead.")
    raise NotProved(
        f"This kind of proof does not cover a plant with {found}. certify can prove that the infection of such a plant "
        "dies out, and assure gives other guarantees statistically."
    )
