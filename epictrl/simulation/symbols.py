"""The symbols that the simulator adds to a loop. Users cannot type their names."""

from collections.abc import Iterable

import sympy as sp

from epictrl.model import symbol


def family(kind: str, members: Iterable[object]) -> list[sp.Symbol]:
    return [symbol(f"{kind}:{member}") for member in members]


# Numbers that all paths share. The seed is two words, each of which a double holds exactly.
CONSTANTS = family("loop", ("below", "share", "dwell", "rapid_gap", "fraction", "t_final", "seed_low", "seed_high"))
EXTINCT_BELOW, EXTINCT_SHARE, DWELL, RAPID_GAP, FRACTION, T_FINAL, SEED_LOW, SEED_HIGH = CONSTANTS

# What each path stores if it has events, or is a jump process. `NOW` is its own time within a step.
EVENT_ROWS = family("path", ("number", "now", "fault", "credit", "last_firing"))
PATH, NOW, FAULT, FIRING_CREDIT, LAST_FIRING = EVENT_ROWS
