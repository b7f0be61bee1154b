"""The table's cells as people read them."""

import math

import pandas as pd

_SHARES = ("extinct", "exceedance")


def verdict(row: pd.Series) -> str:
    if row["error"]:
        return "failed"
    scope = f" ({row['certificate_scope']})" if row["certificate"] == "certified" and row["certificate_scope"] else ""
    return "–" if row["certificate"] in ("none", "") else row["certificate"] + scope


def estimate(row: pd.Series, metric: str) -> str:
    """A figure with its interval."""
    mean, low, high = (row.get(metric + end, math.nan) for end in ("", "_low", "_high"))
    if metric == "updates" and row.get("continuous") is True:
        return "continuous"
    if not math.isfinite(mean):
        return "–"
    if metric in _SHARES:
        return percent(mean) + (f" ({percent(low)[:-1]}–{percent(high)[:-1]})" if low < high else "")
    # An interval that the shown digits could not express is left out.
    return number(mean) + (f" ± {number((high - low) / 2, 2)}" if high - low > 1e-5 * abs(mean) else "")


def number(value: float, digits: int = 4) -> str:
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value + 0.0:.{digits}g}"


def percent(share: float) -> str:
    """With as many decimals as it takes to tell the share from none and from all."""
    near = min(share, abs(1 - share))
    return f"{share:.{0 if near == 0 else min(5, max(1, -math.floor(math.log10(near)) - 2))}%}"
