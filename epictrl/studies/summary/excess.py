"""In words: how far each strategy is from the best feedback."""

import math
from collections.abc import Sequence

import pandas as pd

from epictrl.plotting.naming import Naming
from epictrl.studies.statistics import EXCESS_COST, EXCESS_NOTE, EXCESS_OVER, POLICY_COST
from epictrl.studies.summary.wording import estimate, joined, percent

MARK = "†"


def is_measured(row: pd.Series) -> bool:
    return math.isfinite(row.get(EXCESS_COST, math.nan))


def is_the_best(row: pd.Series) -> bool:
    return bool(row.get(EXCESS_OVER) == row["controller"])


def excess_cell(row: pd.Series, naming: Naming) -> str:
    """The excess with its interval, and as a share of the best's cost."""
    if not is_measured(row):
        return "–"
    mark, best = MARK * bool(row[EXCESS_NOTE]), row[POLICY_COST] - row[EXCESS_COST]
    if is_the_best(row):
        return f"the best{mark}"
    share = f" ({'-' * (row[EXCESS_COST] < 0)}{_percent(abs(row[EXCESS_COST]) / best)})" if best > 0 else ""
    return estimate(row, EXCESS_COST, naming) + share + mark


def _percent(share: float) -> str:
    return f"{share:,.0%}" if share >= 0.1 else percent(round(share, 4))


def excess_headline(rows: Sequence[pd.Series], naming: Naming) -> list[str]:
    """From the nearest to the farthest, and then what makes a comparison uneven."""
    others = sorted((x for x in rows if is_measured(x) and not is_the_best(x)), key=lambda row: row[EXCESS_COST])
    if not others:
        return []
    listed = "; ".join(f"“{row['controller']}” {excess_cell(row, naming).removesuffix(MARK)}" for row in others)
    return [f"The excess cost over the best feedback, “{others[0][EXCESS_OVER]}”: {listed}.", *excess_notes(rows)]


def excess_notes(rows: Sequence[pd.Series]) -> list[str]:
    """Each strategy's first note. Those with the same one share a sentence."""
    firsts: dict[str, pd.Series] = {}
    for row in (row for row in rows if is_measured(row) and row[EXCESS_NOTE]):
        firsts.setdefault(row["controller"], row)
    sharing: dict[tuple[bool, str], list[str]] = {}
    for name, row in firsts.items():
        sharing.setdefault((is_the_best(row), row[EXCESS_NOTE]), []).append(f"“{name}”")
    return [f"{_verdict(names, is_best)}: {note}." for (is_best, note), names in sharing.items()]


def _verdict(names: Sequence[str], is_best: bool) -> str:
    subject = names[0] if len(names) == 1 else f"Each of {joined(names)}"
    return f"{subject} {'may not be the best here' if is_best else 'has more freedom than the best, so may beat it'}"
