"""Pareto fronts: the rows that no other row matches on every objective and beats on one."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from epictrl.errors import InputError
from epictrl.model import checks
from epictrl.studies.spec.arguments import check_keys


def pareto_front(table: pd.DataFrame, objectives: Sequence[str] = ("burden", "effort", "updates")) -> pd.DataFrame:
    """The rows of `table` that are not dominated, in their order. Less is better; a row with a gap is left out.

    A continuous law has no count of updates, for it acts anew at every instant: that counts as infinitely many.
    """
    names = list(checks.texts(objectives, "objectives"))
    if not names:
        raise InputError('A front needs objectives, such as ["burden", "effort"].')
    check_keys(names, [str(name) for name in table.select_dtypes("number")], "objective")
    scores = table[names].to_numpy(float, copy=True)
    if "updates" in names and "continuous" in table:
        scores[table["continuous"].eq(True).to_numpy(), names.index("updates")] = np.inf
    # In lexicographic order, only an earlier row can dominate, and it is enough to look at those on the front.
    front: list[int] = []
    for index in np.lexsort(scores.T[::-1]):
        earlier, own = scores[front], scores[index]
        if not np.isnan(own).any() and not ((earlier <= own).all(axis=1) & (earlier < own).any(axis=1)).any():
            front.append(int(index))
    return table.iloc[sorted(front)]
