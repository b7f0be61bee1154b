"""The table's cells as people read them."""

import math
import re
from collections.abc import Sequence

import pandas as pd

from epictrl.plotting.naming import Naming
from epictrl.studies.execution.guarantees import ASSURED, FAILED, PROVED, UNDECIDED
from epictrl.studies.execution.proofs import EMPTYING
from epictrl.studies.statistics import UNMET

NECESSARY_CONDITIONS, SET_POINT = "necessary conditions", "set point"

_SHARES = ("extinct", "exceedance")
_MOMENTS = ("peak_time", "extinction_time")


def verdict(row: pd.Series) -> str:
    if row["error"]:
        return "failed"
    if row["certificate_of"] == EMPTYING:
        return "may empty a compartment"
    if row["certificate"] != "certified":
        return "–" if row["certificate"] in ("none", "") else row["certificate"]
    if row["certificate_of"] == NECESSARY_CONDITIONS:
        return "necessary conditions only"
    limits = ", ".join(filter(None, [row["certificate_scope"], SET_POINT * (row["certificate_of"] == SET_POINT)]))
    words = f"certified ({limits})" if limits else "certified"
    return f"{words}, but {caveat(row)}" if caveat(row) else words


def guaranteed(row: pd.Series) -> str:
    """The row's guarantee, in a few words."""
    subject = row["guarantee_of"]
    words = {
        PROVED: f"{subject} proved",
        ASSURED: f"{subject} assured by simulation",
        FAILED: f"{subject} fails in simulation",
        UNDECIDED: f"{subject} undecided",
    }
    return words.get(row["guarantee"], "–")


def caveat(row: pd.Series) -> str:
    """What keeps a certified claim from being one about the study's whole outbreak."""
    if omitted := omission(row):
        return f"not for this {omitted}"
    entry = row.get("entry_time", math.nan)
    return f"only from t = {number(entry)} on" if entry > 0 else ""


def omission(row: pd.Series) -> str:
    """What of the study's own loop the claim leaves out. A stored table may lack the column."""
    return str(row.get("certificate_omits", "")).replace("parameter values", "choice of parameters")


def with_stability_marks(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with "certified" left only on proofs that the simulated loop is stable, for counts and markers that
    have no room for more."""
    plans = rows["certificate_of"] == NECESSARY_CONDITIONS
    elsewhere = rows.get("certificate_omits", pd.Series("", rows.index)) != ""
    marks = rows["certificate"].mask(elsewhere, "inconclusive")
    return rows.assign(certificate=marks.mask(plans, NECESSARY_CONDITIONS))


def estimate(row: pd.Series, metric: str, naming: Naming) -> str:
    """A figure with its interval."""
    mean, low, high = (row.get(metric + end, math.nan) for end in ("", "_low", "_high"))
    if metric == "updates" and row.get("continuous") is True:
        return "continuous"
    if not math.isfinite(mean):
        return "–"
    if metric in _SHARES or (metric == UNMET and f"{UNMET}_diff" not in row):  # or else it is a user's integral
        return percent(mean) + (f" ({percent(low)[:-1]}–{percent(high)[:-1]})" if low < high else "")
    if metric in _MOMENTS and (date := naming.date(mean)):
        return f"{date.date()}" + (f" ± {number((high - low) / 2, 2)} days" if high > low else "")
    # An interval that the shown digits could not express is left out.
    return number(mean) + (f" ± {number((high - low) / 2, 2)}" if high - low > 1e-5 * abs(mean) else "")


def number(value: float, digits: int = 4) -> str:
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value + 0.0:.{digits}g}"


def percent(share: float) -> str:
    """With as many decimals as it takes to tell the share from none and from all."""
    near = min(share, abs(1 - share))
    return f"{share:.{0 if near == 0 else min(5, max(1, -math.floor(math.log10(near)) - 2))}%}"


def printable(text: object) -> str:
    """Text on one line, without the control characters that a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", str(text))


def joined(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
