"""What the feedbacks that are designed for noise share, in judging a run."""

import math

from epictrl.loop.law import Array
from epictrl.model import Plant


def standard_error(values: Array) -> float:
    """Of the mean. One value is that of a plant without noise, and so has none."""
    return float(values.std(ddof=1) / math.sqrt(len(values))) if len(values) > 1 else 0.0


def why_out_of_step(owner: str, designed_for: Plant, plant: Plant) -> list[str]:
    """A warning if the plant's own time is not that of the design, as in a run from today."""
    lag = plant.calendar.elapsed - designed_for.calendar.elapsed
    if math.isclose(lag, 0, abs_tol=1e-9 * (1 + plant.calendar.elapsed)):
        return []
    return [
        f"This run begins {abs(lag):g} {'later' if lag > 0 else 'earlier'} in the plant's own time than the design of "
        f"{owner}, whose decisions are so out of step with it. Design it for the plant from then on, such as "
        "today.plant_from_today."
    ]
