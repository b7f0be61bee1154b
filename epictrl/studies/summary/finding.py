"""`Finding`: a study's results in words, and as a table for people. Each sentence is read off the table."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd
from rich.cells import cell_len, set_cell_size

from epictrl.errors import unknown_name
from epictrl.plotting.naming import Naming
from epictrl.studies.execution.guarantees import ASSURED, CAPACITY, FAILED, PROVED, REQUIREMENT, UNDECIDED
from epictrl.studies.execution.proofs import EMPTYING
from epictrl.studies.statistics import EXCESS_COST, POLICY_COST, UNMET
from epictrl.studies.summary.excess import MARK, excess_cell, excess_headline, excess_notes, is_measured, is_the_best
from epictrl.studies.summary.scores import Scores
from epictrl.studies.summary.wording import (
    NECESSARY_CONDITIONS,
    SET_POINT,
    caveat,
    estimate,
    guaranteed,
    joined,
    number,
    percent,
    printable,
    verdict,
    with_stability_marks,
)

ENDED = 0.95
_MOST_MESSAGES = 12


class Finding:
    def __init__(self, results: Scores) -> None:
        self.results, self.table, self.record = results, results.table, results.record
        self.keys = list(results.featured)
        self.baseline = self.record["compare"]["baseline"]
        self.rows = [row for _, row in results.rows_at().iterrows()]
        self.epidemic = bool(self.record["plant"].get("infected"))
        self.naming = Naming.of(self.record["plant"])
        self.requirements = self.record["compare"].get("require", ())
        self.risk = self.record["compare"].get("risk", 1 - ENDED)
        self.unknown: list[str] = []
        report = self.record["report"]
        self.objective = (self._known([report["objective"]]) or ["burden" if self.epidemic else "effort"])[0]
        usual = ["extinct", "exceedance", "overflow", "peak", "burden", "cases"] if self.epidemic else []
        usual = [UNMET] * bool(self.requirements) + [POLICY_COST, EXCESS_COST] * (EXCESS_COST in self.table) + usual
        usual += [*self.record["simulation"].get("integrals", ()), "effort", "updates", "averted_per_effort"]
        present = [name for name in (self.objective, *usual) if name in self.table and self.table[name].notna().any()]
        self.metrics = self._known(report["metrics"]) or sorted(set(present), key=[*usual, self.objective].index)

    @property
    def seeks_an_end(self) -> bool:
        """Whether to say if the outbreak ends. A study with a requirement has said what it is after."""
        return self.epidemic and (not self.requirements or "extinct" in self.record["report"]["metrics"])

    @property
    def trade_offs(self) -> list[str]:
        """The objective, and what it is weighed against."""
        others = [UNMET, *{"effort"}.intersection(self.metrics)] if self.requirements else ["effort", "updates"]
        return list(dict.fromkeys([self.objective, *others]))

    def headline(self) -> list[str]:
        """Which strategies work, what they cost, and what is proved."""
        rows = [row for row in self.rows if math.isfinite(row.get(self.objective, math.nan))]
        if not rows:
            return ["No strategy could be run; the errors say why."]
        sentences = [f"At {self.place(self.results.featured)}:"] if self.keys else []
        ending = [row for row in rows if self.seeks_an_end and row["extinct"] >= ENDED]
        random = self.epidemic and any(row["extinct_low"] < row["extinct_high"] for row in rows)
        share = f" on at least {ENDED:.0%} of the paths" * random
        if any(row["certificate"] == "none" for row in ending):
            sentences.append(f"The outbreak ends even without control{share}.")
            ending = []
        elif ending:
            sentences.append(f"{_names(ending)} end{'s' * (len(ending) == 1)} the outbreak{share}.")
        elif self.seeks_an_end and self.objective == "burden":
            sentences.append("No strategy reliably ends the outbreak within the simulated time.")
        if "exceedance" in self.table:
            within = [row for row in rows if row["exceedance"] <= 1 - ENDED]
            where = f"within the capacity of {self._capacity()}"
            verb = "stay" + "s" * (len(within) <= 1)
            sentences.append(f"{_names(within) or 'No strategy'} {verb} {where}{share}.")
        meeting = [row for row in rows if self.requirements and row[UNMET] <= self.risk]
        if self.requirements:
            often = f" on at least {100 * (1 - self.risk):g}% of the paths" * any(map(_is_sampled, rows))
            verb = "meet" + "s" * (len(meeting) <= 1)
            sentences.append(f"{_names(meeting) or 'No strategy'} {verb} {joined(self.requirements)}{often}.")
        if len(meeting) != 1:
            sentences.append(self._least(meeting or rows, self.objective, "Of those, " * bool(meeting)))
        if len(ending) > 1 and self.objective != "effort":
            sentences.append(self._least(ending, "effort", "Of those that end it, "))
        sentences += excess_headline(rows, self.naming)
        proofs: dict[str, list[pd.Series]] = {}
        for row in sorted((row for row in rows if row["certificate"] in _VERDICTS), key=_strength):
            proofs.setdefault(_proved(row), []).append(row)
        sentences += self._guarantees(rows)
        if proofs and any(row.get("guarantee_of") == CAPACITY for row in rows):
            sentences.append("The rest is about the long run, not the capacity.")
        elif proofs and self.requirements:
            sentences.append("The rest is about the long run, not the requirement.")
        return sentences + [f"{words}: {_names(some)}." for words, some in proofs.items()]

    def _guarantees(self, rows: Sequence[pd.Series]) -> list[str]:
        """A study's rows all seek the same thing: what it requires, its capacity, or the end of the outbreak."""
        if not (rows := [row for row in rows if row.get("guarantee")]):
            return []
        scoring = self.record["compare"]
        required = "meet the requirement" + " and keep the capacity" * (scoring["capacity"] is not None)
        aims = {CAPACITY: "keep the capacity", REQUIREMENT: required}
        aim = aims.get(rows[0]["guarantee_of"], "end the outbreak in the simulated time")
        risk, sure = f"{100 * scoring['risk']:g}%", f"{100 * scoring['confidence']:g}% confidence"
        sampled = any(0 < row["guarantee_risk"] < 1 or row["guarantee_paths"] > 1 for row in rows)
        within, by = (f" but for a risk of {risk}", f"simulation ({sure})") if sampled else ("", "simulation")
        words = {
            PROVED: f"Proved to {aim}{within}",
            ASSURED: f"Assured by {by}, which is no proof, to {aim}{within}",
            FAILED: f"Shown by {by} not to {aim}{within}",
            UNDECIDED: f"Not decided by simulation whether they {aim}{within}",
        }
        groups = {text: [row for row in rows if row["guarantee"] == found] for found, text in words.items()}
        return [f"{text}: {_names(some)}." for text, some in groups.items() if some]

    def achieved(self, row: pd.Series) -> str:
        """What one strategy does."""
        if not math.isfinite(row.get(self.objective, math.nan)):
            return f"No result. {row['error']}"
        parts = [f"{self.naming.column(self.objective)} {number(row[self.objective])}"]
        base = next((each for each in self.rows if each["controller"] == self.baseline), row)
        change, low, high = (row.get(f"{self.objective}_diff{end}", math.nan) for end in ("", "_low", "_high"))
        if row["controller"] != base["controller"] and math.isfinite(change) and base[self.objective] > 0:
            if low > 0 or high < 0:
                side = "below" if change < 0 else "above"
                parts[0] += f", {percent(abs(change) / base[self.objective])} {side} “{self.baseline}”"
            else:
                parts[0] += f", not told apart from “{self.baseline}”"
        if is_measured(row) and not is_the_best(row):
            parts.append(f"excess cost {excess_cell(row, self.naming).removesuffix(MARK)}")
        if self.seeks_an_end and row["extinct"] > 0:
            share = f" on {percent(row['extinct'])} of the paths," if row["extinct_low"] < row["extinct_high"] else ""
            date = self.naming.date(row["extinction_time"])
            when = f"around {date.date()}" if date else f"at about t = {number(row['extinction_time'], 3)}"
            parts.append(f"extinct{share} {when}")
        if "exceedance" in row:
            parts.append(f"over capacity on {percent(row['exceedance'])} of the paths")
        if self.requirements and _is_sampled(row):
            parts.append(f"misses the requirement on {percent(row[UNMET])} of the paths")
        elif self.requirements:
            parts.append(f"{'misses' if row[UNMET] else 'meets'} the requirement")
        return "; ".join(parts)

    def cost(self, row: pd.Series) -> str:
        if row["certificate"] == "none" or not math.isfinite(row.get("effort", math.nan)):
            return "–"
        updates = f"{number(row['updates'], 3)} update{'' if row['updates'] == 1 else 's'}"
        count = "updated continuously" if row["continuous"] else updates
        return f"effort {number(row['effort'])}; {count}"

    def over_the_sweep(self) -> list[str]:
        """For each strategy, at how many points it works and is certified, and its best point."""
        sentences = []
        for name, rows in with_stability_marks(self.table).groupby("controller", sort=False) if self.keys else ():
            if self.objective not in rows or (rows := rows.dropna(subset=self.objective)).empty:
                continue
            scores, parts = rows[self.objective], []
            if self.seeks_an_end:
                parts.append(f"ends the outbreak at {(rows['extinct'] >= ENDED).sum():,} of {len(rows):,} points")
            if plans := (rows["certificate"] == NECESSARY_CONDITIONS).sum():
                parts.append(f"meets necessary conditions for optimality at {plans:,} (no proof of stability)")
            elif rows["certificate"].isin(_VERDICTS).any():
                parts.append(f"is certified at {(rows['certificate'] == 'certified').sum():,}")
            for found, how in ((PROVED, "proved"), (ASSURED, "assured by simulation")) if "guarantee" in rows else ():
                if len(some := rows[rows["guarantee"] == found]):
                    parts.append(f"has its {some['guarantee_of'].iloc[0]} {how} at {len(some):,}")
            span = number(scores.min())
            if span != number(scores.max()):
                span = f"from {span} (at {self.place(rows.loc[scores.idxmin()])}) to {number(scores.max())}"
            sentences.append(f"“{name}” {joined([*parts, f'has {self.naming.column(self.objective)} {span}'])}.")
            if 0 < len(proved := scores[rows["certificate"] == "certified"]) < len(rows):
                best = self.place(rows.loc[proved.idxmin()])
                sentences[-1] += f" Where it is certified, the least is {number(proved.min())} (at {best})."
            if self.requirements and len(met := scores[rows[UNMET] <= self.risk]):
                best = self.place(rows.loc[met.idxmin()])
                sentences[-1] += f" Where it meets the requirement, the least is {number(met.min())} (at {best})."
        return sentences

    def distinct_rows(self) -> pd.DataFrame:
        """The table, with one row for a strategy at points that differ only in other strategies' values."""
        parts = []
        for name, rows in self.table.groupby("controller", sort=False):
            own = [key for key in self.keys if key.startswith(("plant.", "simulation.", f"{name}."))]
            fewer = rows.drop_duplicates(["controller", *own])
            if len(fewer) == len(rows.drop_duplicates(["controller", "error", *own, *self.metrics])):
                rows = fewer.assign(**{key: "any" for key in self.keys if key not in own})
            parts.append(rows)
        return pd.concat(parts)

    def cells(self, rows: pd.DataFrame, metrics: Sequence[str] | None = None) -> list[list[str]]:
        """The header, then each row."""
        shown = list(self.metrics if metrics is None else metrics)
        claims = {"certificate": verdict} if metrics is None and self.record["compare"]["certify"] else {}
        if claims and "guarantee" in rows:
            claims["guarantee"] = guaranteed
        lines = [["controller", *map(self.naming.column, [*self.keys, *shown]), *claims]]
        for _, row in rows.iterrows():
            values = [number(row[key], 6) if isinstance(row[key], float) else str(row[key]) for key in self.keys]
            moved = row.get("step_dependent", "").split(", ")
            figures = [self._figure(row, name) + "*" * (name in moved) for name in shown]
            lines.append([row["controller"], *values, *figures, *(words(row) for words in claims.values())])
        return lines

    def _figure(self, row: pd.Series, metric: str) -> str:
        return excess_cell(row, self.naming) if metric == EXCESS_COST else estimate(row, metric, self.naming)

    def marked_notes(self) -> list[str]:
        """What the marks on the excess costs mean."""
        rows = [row for _, row in self.table.iterrows()] if EXCESS_COST in self.metrics else []
        return [f"{MARK} {note}" for note in excess_notes(rows)]

    def plain_table(self, width: int = 120, most_rows: int = 60) -> str:
        """The table as text, folded into blocks that fit `width`."""
        rows = self.distinct_rows()
        columns = [[printable(text) for text in each] for each in zip(*self.cells(rows[:most_rows]), strict=True)]
        padded = [[set_cell_size(text, max(map(cell_len, column)) + 2) for text in column] for column in columns]
        labels = padded[: 1 + len(self.keys)]
        blocks = [list(labels)]
        for column in padded[len(labels) :]:
            if len(blocks[-1]) > len(labels) and sum(cell_len(each[0]) for each in (*blocks[-1], column)) > width:
                blocks.append(list(labels))
            blocks[-1].append(column)
        text = "\n\n".join("\n".join("".join(line).rstrip() for line in zip(*block, strict=True)) for block in blocks)
        text += f"\n... and {len(rows) - most_rows:,} more rows" if len(rows) > most_rows else ""
        notes = [textwrap.fill(printable(note), width, subsequent_indent="  ") for note in self.marked_notes()]
        return "\n".join([text, "", *notes]) if notes else text

    def footnote(self) -> str:
        """How to read the table."""
        table, level = self.table, percent(self.record["compare"]["confidence"]).replace(".0%", "%")
        if "paths" not in table:
            return ""
        if all(table[name].equals(table[f"{name}_low"]) for name in table if f"{name}_low" in table):
            text = "The paths do not differ, so the figures have no sampling error."
        elif table["paths"].max() == 1:
            text = "The figures are those of one random path. Raise paths to get means and intervals."
        else:
            text = f"Means of {table['paths'].max():,.0f} paths on common noise, with {level} confidence intervals."
        if "exact" in (methods := sorted(set(table["method"]) - {""})):
            mixed = f" The method differs from point to point ({joined(methods)}); set method to use one throughout."
            text += mixed if len(methods) > 1 else " People move one at a time, by the exact method."
        if "step_dependent" in table:
            moved = (table["step_dependent"] != "").any()
            text += " * moves when the step is halved." if moved else " No figure moves when the step is halved."
        return text

    def errors(self) -> list[str]:
        return self._messages("error", " failed")

    def warnings(self) -> list[str]:
        return [*self.unknown, *self._messages("warnings", "")]

    def place(self, values: Any) -> str:
        shown = [(self.naming.column(key), values[key]) for key in self.keys]
        return ", ".join(f"{key} = {number(v, 6) if isinstance(v, float) else v}" for key, v in shown)

    def _capacity(self) -> str:
        capacity = self.record["compare"]["capacity"]
        if not isinstance(capacity, dict):
            return number(capacity)
        return joined([f"{number(limit)} for {self.naming.expression(text)}" for text, limit in capacity.items()])

    def _messages(self, column: str, verb: str) -> list[str]:
        """Each message once, however many points have it, and its variants that differ in numbers only."""
        found: dict[tuple[str, str], list[tuple[pd.Series, str]]] = {}
        for _, row in self.table.loc[self.table[column] != "", ["controller", *self.keys, column]].iterrows():
            for text in row[column].split("\n"):
                found.setdefault((row["controller"], "".join(filter(str.isalpha, text))), []).append((row, text))
        messages = []
        for (name, _), [(row, text), *others] in found.items():
            more = f" and at {len(others):,} more point{'s' * (len(others) > 1)}" if others else ""
            messages.append(f"{name}{verb}{f' at {self.place(row)}{more}' if self.keys else ''}: {text}")
        left_out = [f"{len(messages) - _MOST_MESSAGES} more are in the table's column {column!r}."]
        return messages[:_MOST_MESSAGES] + left_out * (len(messages) > _MOST_MESSAGES)

    def _least(self, rows: Sequence[pd.Series], metric: str, opening: str) -> str:
        best = min(rows, key=lambda row: row[metric])
        close = [row for row in rows if row is not best and row[f"{metric}_low"] <= best[f"{metric}_high"]]
        tie = f", though its interval overlaps that of {_names(close)}" if close else ""
        return f"{opening}{_names([best])} has the least {self.naming.column(metric)} ({number(best[metric])}){tie}."

    def _known(self, names: Sequence[str | None]) -> list[str]:
        metrics = [name for name in self.table if f"{name}_low" in self.table]
        wrong = [name for name in names if name and name not in metrics]
        self.unknown += [f"[report]: {unknown_name(name, metrics, 'metric')}" for name in wrong if metrics]
        return [name for name in names if name and name in metrics]


_VERDICTS = {"certified": "Certified", "refuted": "Refuted", "inconclusive": "Not settled by proof"}


_SCOPES = {"global": "", "region": " within a region", "local": " locally"}


def _proved(row: pd.Series) -> str:
    if row["certificate_of"] == EMPTYING:
        return "Not certified, since the held input may empty a compartment"
    if row["certificate"] != "certified":
        return _VERDICTS[row["certificate"]]
    if row["certificate_of"] == NECESSARY_CONDITIONS:
        return "Checked against necessary conditions for optimality only, with no proof of stability or extinction"
    words = "Certified" + _SCOPES.get(row["certificate_scope"], "")
    if caveat(row):
        return f"{words}, but {caveat(row)}"
    if row["certificate_of"] == SET_POINT:
        return f"{words} to come near its set point"
    return words + ", with no rate of decay" * math.isnan(row.get("decay_rate", math.nan))


def _is_sampled(row: pd.Series) -> bool:
    return bool(row[f"{UNMET}_low"] < row[f"{UNMET}_high"])


def _strength(row: pd.Series) -> tuple[int, int]:
    return list(_VERDICTS).index(row["certificate"]), len(_proved(row))


def _names(rows: Sequence[pd.Series]) -> str:
    return joined([f"“{row['controller']}”" for row in rows])
