"""A proof that reads only a plant's drift and noise must not be given a plant that holds more."""

from epictrl.exact.obstacles import NotProved
from epictrl.model import Feature, Plant
from epictrl.model.features import unhandled


def require_covered(plant: Plant, *covered: Feature) -> None:
    if found := unhandled(plant.features, covered):
        raise NotProved(f"The proofs do not cover a plant with {found}. assure gives a statistical guarantee instead.")
