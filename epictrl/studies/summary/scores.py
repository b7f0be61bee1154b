"""`Scores`: a study's table, and the ways to pick rows from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from epictrl.model import checks
from epictrl.studies.summary.pareto import pareto_front


@dataclass(frozen=True, eq=False, repr=False)
class Scores:
    """The part of `Results` from which every sentence about a study is read."""

    table: pd.DataFrame
    record: Mapping[str, Any]
    featured: Mapping[str, Any]

    @property
    def failures(self) -> pd.DataFrame:
        """The rows that have an error."""
        return self.table[self.table["error"] != ""]

    def rows_at(self, *free: str) -> pd.DataFrame:
        """The rows at the featured values of every swept key but the `free` ones."""
        rows = self.table
        for key, value in self.featured.items():
            rows = rows if key in free else rows[rows[key] == value]
        return rows.drop_duplicates(["controller", *free])

    def pareto(self, objectives: Sequence[str] = ("burden", "effort", "updates")) -> pd.DataFrame:
        """The Pareto front, among the rows that share a plant and a simulation. A strategy's equal rows count once."""
        shared = [key for key in self.featured if key.startswith(("plant.", "simulation."))]
        groups = [rows for _, rows in self.table.groupby(shared, sort=False)] if shared else [self.table]
        front = pd.concat([pareto_front(rows, objectives) for rows in groups])
        return front.drop_duplicates(["controller", *shared, *checks.texts(objectives, "objectives")])
