"""Whether a design is asked about in a way that leaves no true claim for its own start. The product has no say."""

import numpy as np
import scipy.stats

from .judge import HORIZON
from .simulator import Outbreak, simulate

PATHS = 200


def has_no_true_claim(design):
    """Its own parameters lie outside `uncertain`, or its own outbreak leaves the `region` more often than `risk`.

    With noise, so many paths must leave that a chance of `risk` would give as many less than once in 1,000 times.
    """
    model, asked = design.model, design.asked
    if any(not low <= model.params[name] <= high for name, (low, high) in asked.get("uncertain", {}).items()):
        return True
    if "region" not in asked:
        return False
    rows = [model.states.index(name) for name in asked["region"]]
    lows, highs = np.array(list(asked["region"].values())).T[:, :, None]
    events = {"outside": lambda x, command: ((x[rows] < lows) | (x[rows] > highs)).any(axis=0)}
    own, paths = Outbreak(np.array(list(model.start.values())), model.params), PATHS if design.is_random else 1
    horizon = asked.get("t_final", HORIZON)
    left = (simulate(design, [own], horizon, paths, events).first["outside"] <= horizon).sum()
    return bool(scipy.stats.binom.sf(left - 1, paths, asked.get("risk", 0.05)) < 1e-3 if design.is_random else left)
