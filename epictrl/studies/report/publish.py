"""Run a study in an output folder, and write there what people read: the table, the figures and the report."""

import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from epictrl.plotting.figure_files import figure_files
from epictrl.studies.execution.guarantees import ASSURED, FAILED, PROVED
from epictrl.studies.execution.runner import GUARANTEE, PROOF, Runner
from epictrl.studies.execution.store import Folder, open_folder
from epictrl.studies.listening import listening
from epictrl.studies.report.export import csv_text, file_stem
from epictrl.studies.results import SUMMARY, Results, gather
from epictrl.studies.spec.arguments import located
from epictrl.studies.spec.outline import Outline

TABLE, REPORT, FIGURES, CERTIFICATES = "results.csv", "report.html", "figures", "certificates"
ASSURANCES = "assurances"


def run_and_publish(runner: Runner, out: Path) -> Results:
    def say(share: float, text: str) -> None:
        if runner.progress is not None:
            runner.progress(share, text)

    with open_folder(out, lambda: say(0.0, f"waiting for another run in {out}")) as folder:
        for name in (TABLE, REPORT):
            folder.require_free(name)
        for name in (FIGURES, CERTIFICATES, *[ASSURANCES] * runner.seeks_guarantees):
            folder.require_folder(name)
        try:
            with located(str(runner.study.path or "")):
                runner.design()
            # The results of another study would be stale. Those of this one stay, in case they cannot be replaced.
            if (runner.store.get(*SUMMARY) or {}).get("record") != runner.study.record():
                runner.store.drop(*SUMMARY)
                folder.clear()
            runner.evaluate()
            results = gather(runner, _write_claims(runner, folder))
            folder.write(TABLE, csv_text(results.table))
            runner.store.put(*SUMMARY, results.to_dict())
            say(1.0, "writing the report")
            _write_report(runner.study, results, folder)
            folder.clear()
        except (KeyboardInterrupt, OSError) as stop:
            stop.add_note(f"What was finished is kept in {out}. Run the study again to resume.")
            raise
    return results


def _write_claims(runner: Runner, folder: Folder) -> dict[str, str]:
    """Save each distinct certificate and assurance that makes a claim. Returns its file, by key."""
    files: dict[str, str] = {}
    taken: dict[str, set[str]] = {CERTIFICATES: set(), ASSURANCES: set()}
    for kind, key, place, label in _claims(runner):
        if key not in files and (text := runner.store.get(kind, key)["text"]):
            files[key] = f"{place}/{_new_stem(folder, place, label, ['json'], taken[place])}.json"
            folder.write(files[key], text)
    return files


def _claims(runner: Runner) -> Iterator[tuple[str, str, str, str]]:
    """For each, its kind and key in the store, and the folder and the label of its file."""
    for index in range(runner.study.size):
        for name, entry in runner.entries[index].items():
            label = f"{name} {index + 1}" if runner.study.sweep else name
            if runner.columns(entry.proof).get("certificate") in ("certified", "refuted"):
                yield PROOF, str(entry.proof), CERTIFICATES, label
            found = runner.columns(entry.guarantee).get("guarantee")
            if found == PROVED:
                yield GUARANTEE, str(entry.guarantee), CERTIFICATES, f"{label} capacity"
            elif found in (ASSURED, FAILED):
                yield GUARANTEE, str(entry.guarantee), ASSURANCES, label


def _write_report(study: Outline, results: Results, folder: Folder) -> None:
    from epictrl.studies.report.content import report_page
    from epictrl.studies.report.figures import figure_of, plots

    shown: list[Mapping[str, Any]] = []
    notes: list[str] = []
    taken: set[str] = set()
    for plot in plots(study, results):
        try:
            with listening() as heard:
                figure = figure_of(plot.draw())
                files = figure_files(figure)
        except Exception as error:  # a controller's own plot is foreign code, and the numbers matter more
            notes.append(f"The figure {plot.name!r} could not be drawn: {type(error).__name__}: {error}")
            continue
        notes += [f"The figure {plot.name!r}: {text}" for text in heard]
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            pyplot.close(figure)
        stem = _new_stem(folder, FIGURES, plot.name, list(files), taken)
        for suffix, content in files.items():
            folder.write(f"{FIGURES}/{stem}.{suffix}", content)
        shown.append(
            {**plot._asdict(), "png": files["png"], "file": f"{FIGURES}/{stem}", "inches": figure.get_figwidth()}
        )
    folder.write(REPORT, report_page(study, results, shown, notes))


def _new_stem(folder: Folder, place: str, label: str, suffixes: list[str], taken: set[str]) -> str:
    def is_free(stem: str) -> bool:
        return stem not in taken and all(folder.is_free(f"{place}/{stem}.{suffix}") for suffix in suffixes)

    taken.add(stem := file_stem(label, is_free))
    return stem
