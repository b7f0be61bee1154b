"""What report.html says, gathered from a study and its results."""

import json
import re
import shlex
import textwrap
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from epictrl.analysis.summary import analyse
from epictrl.certificates.certificate import Certificate
from epictrl.data import Nowcast
from epictrl.data.tables.times import show_time
from epictrl.errors import EpictrlError, InputError
from epictrl.model import Plant
from epictrl.model.display import plant_text
from epictrl.model.features import UnhandledFeatureError
from epictrl.studies.execution.proofs import refusal_text
from epictrl.studies.listening import listening
from epictrl.studies.report.page import render
from epictrl.studies.results import Results
from epictrl.studies.spec.outline import Outline
from epictrl.studies.summary.finding import Finding
from epictrl.studies.summary.wording import guaranteed, number, verdict

_UNFOLDED_ROWS, _MOST_ROWS = 24, 300
_GLOSSARY = {
    "extinct": "The share of paths on which the infected have died out by the end.",
    "exceedance": "The share of paths that ever pass the capacity.",
    "unmet": "The share of paths that miss a requirement.",
    "overflow": "The integral over time of the excess over the capacity, such as bed-days.",
    "peak": "The greatest total of infected.",
    "burden": "The integral of the infected over time.",
    "cases": "The new infections, in all.",
    "effort": "The integral of |u|, as commanded and within its bounds. A pulse adds its |u| at once.",
    "energy": "The integral of u².",
    "updates": "How many times the controller changes its command or takes a sample.",
    "policy_cost": "The cost that the best feedback minimises, with its terminal cost and its discount.",
    "excess_cost": "How much more of that cost than the best feedback's, path by path, and as a share of the best's.",
    "averted_per_effort": "The cases fewer than under the baseline, divided by the effort more than the baseline's.",
}


def report_page(study: Outline, results: Results, figures: Sequence[Mapping[str, Any]], notes: Sequence[str]) -> str:
    finding, table = Finding(results), results.table
    try:
        scenario = study.scenario.at(study.point(study.featured))
    except InputError:  # its rows say so
        scenario = study.scenario
    distinct = finding.distinct_rows()
    shown = distinct if len(distinct) <= _UNFOLDED_ROWS else results.rows_at()
    others = shown[shown["controller"] != finding.baseline]
    paired = [f"{name}_diff" for name in finding.metrics if f"{name}_diff" in table and name != "updates"]
    objectives = finding.trade_offs
    front = results.pareto(objectives) if study.sweep and finding.objective in table else table[:0]
    integrals = {name: f"The integral of {text}." for name, text in scenario.simulation.get("integrals", {}).items()}
    with listening() as of_analysis:
        model = _model(scenario.plant, long_run=study.today is None)
    of_rows = finding.warnings()
    return render(
        title=study.title,
        description=study.description,
        headline=finding.headline(),
        over_the_sweep=finding.over_the_sweep(),
        strategies=[_strategy(results, finding, row) for row in finding.rows],
        guarantees=[_guarantee(row) for row in finding.rows if row.get("guarantee")],
        **model,
        fit=study.fit and _fit(study.fit.table, scenario.plant),
        today=_today(study.today, scenario.plant) if isinstance(study.today, Nowcast) else None,
        labels=1 + len(finding.keys),
        table=finding.cells(shown),
        whole_table=finding.cells(distinct[:_MOST_ROWS]) if len(distinct) > _UNFOLDED_ROWS else None,
        table_note=" ".join([finding.footnote(), *finding.marked_notes(), "results.csv has every row and column."]),
        baseline=finding.baseline,
        differences=finding.cells(others, paired) if paired and len(others) else None,
        glossary=[(name, text) for name, text in (_GLOSSARY | integrals).items() if name in finding.metrics],
        front=finding.cells(front[:_MOST_ROWS], objectives) if len(front) else None,
        front_names=", ".join(map(finding.naming.column, objectives)),
        figures=figures,
        errors=finding.errors(),
        warnings=[*results.warnings, *(f"The model: {text}" for text in of_analysis), *of_rows, *notes],
        more_warnings=_more_warnings(finding, of_rows),
        **_reproduction(study, finding),
    )


def _more_warnings(finding: Finding, shown: Sequence[str]) -> list[str]:
    """The rows' warnings that the summary leaves out. Of a vast sweep, every wording but not every number."""
    found: dict[tuple[str, str], str] = {}
    for _, row in finding.table[finding.table["warnings"] != ""].iterrows():
        name, where = row["controller"], f" at {finding.place(row)}" if finding.keys else ""
        for text in row["warnings"].split("\n"):
            found.setdefault((name, text), f"{name}{where}: {text}")
    wordings: dict[str, list[str]] = {}
    for (name, text), message in found.items():
        if not any(each.startswith(name) and each.endswith(text) for each in shown):
            wordings.setdefault("".join(filter(str.isalpha, name + text)), []).append(message)
    firsts = [first for first, *_ in wordings.values()]
    variants = [message for _, *others in wordings.values() for message in others]
    left_out = len(variants) - _MOST_ROWS
    ending = [f"{left_out:,} more, which differ from these only in their numbers, are in results.csv."]
    return firsts + variants[:_MOST_ROWS] + ending * (left_out > 0)


def _strategy(results: Results, finding: Finding, row: pd.Series) -> dict[str, Any]:
    name = row["controller"]
    controller, certificate = results.controllers.get(name), results.certificates.get(name)
    return {
        "name": name,
        "achieved": finding.achieved(row),
        "cost": finding.cost(row),
        "verdict": verdict(row),
        "note": row["certificate_note"],
        "call": controller and textwrap.shorten(repr(controller), 400, placeholder=" …"),
        "certificate": certificate and _certificate(certificate, row["certificate_file"]),
    }


def _guarantee(row: pd.Series) -> dict[str, str]:
    parts = {"name": "controller", "kind": "guarantee", "note": "guarantee_note", "file": "guarantee_file"}
    return {"words": guaranteed(row)} | {part: row[column] for part, column in parts.items()}


def _certificate(certificate: Certificate, file: str) -> list[tuple[str, str]]:
    pairs = [("claim", certificate.claim), ("reason", certificate.reason)]
    pairs += [("assumes", text) for text in certificate.assumptions]
    pairs += [(name, _value(value)) for name, value in certificate.values.items()]
    pairs += [(f"published: {name}", _value(value)) for name, value in certificate.published.items()]
    pairs.append(("to check it", file and f"epictrl verify {file}"))
    return [(label, text) for label, text in pairs if text]


def _model(plant: Plant, *, long_run: bool) -> dict[str, Any]:
    """Thresholds and equilibria belong to the `long_run`. They would mislead about the weeks after a nowcast."""
    equations, facts = [], []
    for line in re.sub(r"\n {3,}", " ", plant_text(plant)).splitlines()[1:]:
        fact = re.fullmatch(r"\s*(\w[\w ]*): +(.*)", line)
        if fact:
            facts.append((fact[1], fact[2].replace("=", " = ") if fact[1] in ("parameters", "start") else fact[2]))
        else:
            equations.append(line.strip())
    if labels := plant.labels:
        names = "; ".join(f"{name}: {label}" for name, label in labels.items())
        facts.append(("names", textwrap.shorten(names, 2000, placeholder=" …")))
    if not long_run:
        return {"equations": equations, "model": facts, "analysis": (), "thresholds": None}
    analysis: Iterable[tuple[str, str]] = ()
    thresholds = None
    try:
        analysis = analyse(plant).rows
        thresholds = plant.thresholds() if hasattr(plant, "thresholds") else None
    except EpictrlError as error:
        note = refusal_text(error) if isinstance(error, UnhandledFeatureError) else str(error)
        analysis = [*analysis, ("Note", note)]
    return {"equations": equations, "model": facts, "analysis": analysis, "thresholds": thresholds}


def _fit(table: pd.DataFrame, plant: Plant) -> list[list[str]]:
    names = {name: f"{label} ({name})" for name, label in plant.labels.items()}
    rows = ([names.get(str(name), str(name)), *map(_value, row)] for name, row in table.iterrows())
    return [["", *map(str, table.columns)], *rows]


def _today(today: Nowcast, plant: Plant) -> dict[str, Any]:
    """Its states. The parameters are in the fit's table."""
    table = today.table.loc[list(today.plant.typed_states)]
    rounded = table.map(lambda value: float(f"{value:.3g}"))
    return {
        "date": show_time(today.date),
        "draws": today.size,
        "level": today.level,
        "table": _fit(rounded, plant),
        "first": show_time(today.labels[0]),
    }


def _reproduction(study: Outline, finding: Finding) -> dict[str, Any]:
    record = finding.record
    used = finding.table[finding.table["method"] != ""] if "method" in finding.table else finding.table[:0]
    settings = [(key, _value(value)) for key, value in record["simulation"].items() if key not in used]
    for name in ("paths", "seed", "method", "dt") if len(used) else ():
        values = sorted(set(used[name]))
        ends = [f"{v:.0f}" if name in ("paths", "seed") else _value(v) for v in dict.fromkeys([values[0], values[-1]])]
        settings.append((name, (" to " if len(values) > 2 else ", ").join(ends)))
    settings.append(("software", ", ".join(f"{name} {version}" for name, version in record["versions"].items())))
    if study.path is None:
        data = {key: value for key, value in record.items() if key not in ("file", "text", "versions")}
        return {"command": None, "settings": settings, "source": json.dumps(data, indent=1, ensure_ascii=False)}
    written, words = tomllib.loads(study.text).get("simulation", {}), ["epictrl", "run", study.path.name]
    for key in ("paths", "seed"):
        if record["simulation"].get(key) != written.get(key):
            words += [f"--{key}", str(record["simulation"][key])]
    return {"command": shlex.join(words), "file": study.path.name, "settings": settings, "source": study.text}


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return textwrap.shorten(", ".join(f"{key} = {_value(item)}" for key, item in value.items()), 600)
    if isinstance(value, list | tuple):
        return textwrap.shorten(f"[{', '.join(map(_value, value))}]", 600)
    return number(value, 6) if isinstance(value, float) else str(value)
