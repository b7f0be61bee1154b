"""`Results`: what a study found, as one tidy table; and reading it back from its folder."""

import contextlib
import functools
import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from epictrl.assurance.result import Assurance
from epictrl.certificates.certificate import Certificate
from epictrl.controllers.base import Controller, controller_from_dict
from epictrl.controllers.loading import certificate_from_text, saved_from_text
from epictrl.errors import InputError, warn
from epictrl.plotting.naming import Naming
from epictrl.plotting.traces import Trace
from epictrl.studies.execution.dispatch import Failure
from epictrl.studies.execution.runner import GUARANTEE, PROOF, TRACE, Entry, Runner
from epictrl.studies.execution.store import Store
from epictrl.studies.spec.grid import cell
from epictrl.studies.statistics import EXCESS_NOTE, EXCESS_OVER
from epictrl.studies.summary.finding import Finding
from epictrl.studies.summary.scores import Scores

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from epictrl.simulation import Run

_PROOF_COLUMNS = ("certificate", *(f"certificate_{part}" for part in ("of", "scope", "omits", "note", "file")))
_MESSAGE_COLUMNS = ("warnings", "error")
_GUARANTEE_TEXTS = ("guarantee", "guarantee_of", "guarantee_note", "guarantee_file")
_GUARANTEE_COLUMNS = (*_GUARANTEE_TEXTS, "guarantee_risk", "guarantee_paths")
TEXT_COLUMNS = (*_PROOF_COLUMNS, *_GUARANTEE_TEXTS, EXCESS_OVER, EXCESS_NOTE, *_MESSAGE_COLUMNS)
_PROVED_COLUMNS = ("covers_start", "tau_star", "delay_star", "decay_rate", "exit_risk", "entry_time")
_RUN_COLUMNS = ("step_dependent", "continuous", "paths", "seed", "dt", "method")
_LAST_COLUMNS = (*_PROVED_COLUMNS, *_GUARANTEE_COLUMNS, *_RUN_COLUMNS)
RESERVED_COLUMNS = ("controller", "format_version", "extinct", "exceedance", *TEXT_COLUMNS, *_LAST_COLUMNS)
SUMMARY = ("summary", "latest")


@dataclass(frozen=True, eq=False, repr=False)
class Results(Scores):
    """The outcome of `compare`, `sweep` or a study file.

    Attributes:
        table: A row for each controller and point: each metric's mean with `_low` and `_high`, its paired difference
            from the baseline as `_diff`, the certificate, the guarantee and the step. A row that failed has its cause
            in `error`. Beside an `OptimalFeedback`, each row has that policy's cost and its `excess_cost` over it.
        record: The study as it was run, with the seed and the versions of the libraries.
        featured: The swept values at which `certificates`, `controllers` and `plot` are taken: those written in the
            study where the sweep passes through them, and otherwise the first.
        runs: From `compare`, each controller's `Run`.
        controllers: Each controller as it was run, after its design or tuning. One that holds Python code cannot be
            stored, so results that are read back lack it.
        warnings: Those about the whole study, such as its fit's. Each row's own are in the table.
        computed, reused: How many tasks (designs, steps, rows, proofs) were worked out, and how many were in the store.
    """

    runs: Mapping[str, "Run"] = field(default_factory=dict)
    controllers: Mapping[str, Controller | None] = field(default_factory=dict)
    computed: int = 0
    reused: int = 0
    _traces: Mapping[str, Any] = field(default_factory=dict)
    _certificates: Mapping[str, str] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    _guarantees: Mapping[str, str] = field(default_factory=dict)

    @functools.cached_property
    def certificates(self) -> dict[str, Certificate]:
        """Each controller's certificate."""
        return {name: certificate_from_text(text) for name, text in self._certificates.items()}

    @functools.cached_property
    def guarantees(self) -> dict[str, Certificate | Assurance]:
        """Each strategy's proof of the capacity, or its assurance. A controller that holds code has none here."""
        return {name: saved_from_text(text) for name, text in self._guarantees.items()}

    def plot(self, ax: "Axes | Sequence[Axes] | None" = None, *, log: bool = False) -> "list[Axes]":
        """Draw the infected and the inputs of every strategy, with bands. Returns the axes."""
        from epictrl.plotting.run_plots import plot_overview

        return plot_overview(self.traces(), ax, log=log, capacity=self.record["compare"]["capacity"])

    def traces(self) -> dict[str, Trace]:
        """Each strategy's means and bands over time."""
        naming = Naming.of(self.record["plant"])
        return {name: Trace.from_dict(data, naming) for name, data in self._traces.items()}

    def to_dict(self) -> dict[str, Any]:
        """All but the runs, in types that JSON holds."""
        kept = {"record": self.record, "featured": self.featured, "warnings": list(self.warnings)}
        return {
            "table": self.table.to_dict("list"),
            **kept,
            "controllers": _described(self.controllers),
            "_traces": self._traces,
            "_certificates": self._certificates,
            "_guarantees": self._guarantees,
        }

    def __repr__(self) -> str:
        return Finding(self).plain_table()


def load_results(out: str | os.PathLike[str]) -> Results:
    """The results of the last study that ran to its end in the folder `out`."""
    summary = Store(Path(out)).get(*SUMMARY) if Path(out).is_dir() else None
    if summary is None:
        raise InputError(f"{out} holds no finished study. Run the study with this output folder; it resumes if it can.")
    table = _table(summary["table"], swept=bool(summary["featured"]))
    return Results(**{**summary, "table": table, "controllers": _rebuilt(summary.get("controllers", {}))})


def _described(controllers: Mapping[str, Controller | None]) -> dict[str, Any]:
    described = {}
    for name, controller in controllers.items():
        with contextlib.suppress(TypeError):  # it holds code
            described[name] = None if controller is None else json.loads(json.dumps(controller.to_dict()))
    return described


def _rebuilt(described: Mapping[str, Any]) -> dict[str, Controller | None]:
    controllers = {}
    for name, description in described.items():
        try:
            controllers[name] = None if description is None else controller_from_dict(description)
        except InputError as error:
            warn(f"The controller {name!r} is left out. If its class is your own, define that first. {error}")
    return controllers


def gather(runner: Runner, files: Mapping[str, str]) -> Results:
    """The results of a run that has ended. `files` gives the file of each proof or guarantee that has one, by key."""
    study, outcomes = runner.study, runner.outcomes
    rows = []
    for index in range(study.size):
        cells = {key: cell(value) for key, value in study.point(index).items()}
        for name, entry in runner.entries[index].items():
            row = {"controller": name, **cells, **_columns(entry, outcomes)}
            row["certificate"] = "none" if study.scenario.strategies[name] is None else row.get("certificate", "")
            if "guarantee" in row:
                row["guarantee_file"] = files.get(str(entry.guarantee), "")
                row.setdefault("guarantee_paths", math.nan)
            rows.append({**row, "certificate_file": files.get(str(entry.proof), "")})
    names = dict.fromkeys(name for row in rows for name in row)
    last = [*_PROOF_COLUMNS, *(name for name in _LAST_COLUMNS if name in names), *_MESSAGE_COLUMNS]
    table = _table(rows, swept=bool(study.sweep)).reindex(columns=[*(n for n in names if n not in last), *last])
    texts = [name for name in (*TEXT_COLUMNS, "step_dependent", "method") if name in table]
    table[texts] = table[texts].astype(object).where(table[texts].notna(), "").astype(str)
    if "covers_start" in table:
        table["covers_start"] = table["covers_start"].eq(True)

    featured = runner.entries[study.featured]
    scored = {name: str(each.row) for name, each in featured.items() if isinstance(outcomes.get(str(each.row)), dict)}
    proved = {name: runner.store.get(PROOF, each.proof) for name, each in featured.items() if each.proof}
    sought = {name: runner.store.get(GUARANTEE, each.guarantee) for name, each in featured.items() if each.guarantee}
    return Results(
        table=table,
        record=study.record(),
        featured={key: cell(value) for key, value in study.point(study.featured).items()},
        runs={name: outcomes[key]["run"] for name, key in scored.items() if runner.keep_runs},
        controllers=runner.featured_controllers,
        computed=runner.computed,
        reused=runner.reused,
        warnings=study.doubts,
        _traces={name: runner.store.get(TRACE, key) for name, key in scored.items()},
        _certificates={name: each["text"] for name, each in proved.items() if each},
        _guarantees={name: each["text"] for name, each in sought.items() if each and each["text"]},
    )


def _columns(entry: Entry, outcomes: Mapping[str, Any]) -> dict[str, Any]:
    keys = (entry.design, entry.step, entry.row, entry.proof, entry.guarantee)
    parts = [entry.failure, *(outcomes[key] for key in keys if key)]
    done = [part for part in parts if isinstance(part, dict)]
    return {
        **{name: value for part in done for name, value in part.get("columns", {}).items()},
        "warnings": "\n".join(dict.fromkeys(text for part in done for text in part.get("warnings", ()))),
        "error": "\n".join(dict.fromkeys(part.cause for part in parts if isinstance(part, Failure))),
    }


def _table(data: Any, swept: bool) -> pd.DataFrame:
    table = pd.DataFrame(data)
    return table if swept else table.set_axis(list(table["controller"]))
