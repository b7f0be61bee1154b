"""What a trigger watches."""

from epictrl.controllers.gains import gain_matrix
from epictrl.loop.law import Array
from epictrl.model import Plant


def watched_sums(gain: float | Array, plant: Plant) -> list[tuple[str, ...]]:
    """The entries of the watched vector y, each a sum of states. The input is a linear function of y.

    A plain number as the gain watches the total infected. A matrix watches the states that it reads or, on a plant
    with no infected states, the whole state.
    """
    matrix = gain_matrix(gain, plant)
    if isinstance(gain, float) or (plant.infected and not matrix.any()):
        return [plant.infected]
    return [(name,) for j, name in enumerate(plant.states) if matrix[:, j].any() or not plant.infected]
