"""``epictrl analyse``: a study's plant, its thresholds and its equilibria."""

from __future__ import annotations

import argparse
import io
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epictrl.errors import InputError, shorten
from epictrl.writing import make_folder

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from epictrl.analysis import ThresholdScan
    from epictrl.studies import Study

Drawings = dict[str, Callable[..., "Axes"]]

_CURVE_POINTS, _MAP_POINTS = 81, 21
_LONG_RUN_KEYS = ("t_final", "seed", "dt", "method", "uncertain", "threads")
_MOST_LONG_RUN_PATHS = 10_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", type=Path, help="the study file; only its plant and simulation settings are used")
    parser.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="NAME=LOW:HIGH[:COUNT]",
        help="follow a threshold over a parameter; give it twice for a map",
    )
    parser.add_argument(
        "--quantity",
        choices=["R0", "R_S", "mean", "mean_square", "almost_sure"],
        default="R0",
        help="the threshold or growth rate that --vary follows (default: R0)",
    )
    parser.add_argument(
        "--long-run", action="store_true", help="simulate with no control, for the stationary law and extinction"
    )
    parser.add_argument("--time", type=_time_or_date, help="the time or date at which to freeze rates that depend on t")
    parser.add_argument("--out", type=Path, metavar="DIR", help="write analysis.txt and the figures to this folder")


def run(args: argparse.Namespace) -> int:
    from epictrl import analysis
    from epictrl.analysis.system import IN_THE_RATES
    from epictrl.plants import PublishedPlant
    from epictrl.studies import load_study

    grid = _read_ranges(args.vary)
    study = load_study(args.study)
    plant, x0 = study.plant, study.x0
    if args.long_run and "t_final" not in study.scenario.simulation:
        raise InputError(f"{args.study}: --long-run needs t_final. Give it under [simulation].")
    if args.out is not None:
        make_folder(args.out)
    scan = analysis.scan_threshold(plant, grid, args.quantity, x0, time=args.time) if grid else None

    parts: list[str] = []

    def say(part: object) -> None:
        parts.append(str(part))
        print(f"{part}\n", flush=True)

    say(plant)
    found = analysis.analyse(plant, x0, time=args.time)
    say(found)
    if isinstance(plant, PublishedPlant):
        try:
            say(plant.thresholds())
        except InputError as error:
            say(error)

    drawings: Drawings = {}
    if len(plant.typed_states) > 1 and found.equilibria and plant.features <= set(IN_THE_RATES):
        drawings["phase_portrait"] = lambda ax: analysis.phase_portrait(plant, x0=x0, time=args.time, ax=ax)
    if found.hopf is not None and found.hopf.amplitude.has_density:
        drawings["amplitude"] = found.hopf.amplitude.plot
    if scan is not None:
        say(_describe(scan))
        drawings["threshold"] = scan.plot
    if args.long_run:
        drawings |= _long_run(study, say)
    if args.out is not None:
        _write(args.out, "\n\n".join(parts) + "\n", drawings)
    return 0


def _time_or_date(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _read_ranges(texts: list[str]) -> dict[str, list[float]]:
    grid = {}
    for text in texts:
        name, _, numbers = text.partition("=")
        try:
            low, high, count = (*map(float, numbers.split(":")), _CURVE_POINTS if len(texts) == 1 else _MAP_POINTS)[:3]
        except ValueError:
            low = high = count = math.nan
        if numbers.count(":") not in (1, 2) or not (
            math.isfinite(high - low) and low < high and count in range(2, 1001)
        ):
            raise InputError(
                f"Cannot read --vary {shorten(text)}. Write NAME=LOW:HIGH or NAME=LOW:HIGH:COUNT, as in beta=0:0.5, "
                "with LOW below HIGH and 2 to 1000 points."
            )
        if name.strip() in grid:
            raise InputError(f"--vary names {name} twice. Give each parameter one range.")
        grid[name.strip()] = [low + (high - low) * k / (count - 1) for k in range(int(count))]
    return grid


def _describe(scan: ThresholdScan) -> str:
    import numpy as np

    names = " and ".join(scan.grid)
    text = f"Over {names}, {scan.quantity} runs from {np.nanmin(scan.values):.4g} to {np.nanmax(scan.values):.4g}."
    if len(scan.grid) == 1 and len(scan.crossings):
        text += f" It passes {scan.level:g} near {names} = {', '.join(f'{each:.4g}' for each in scan.crossings)}."
    return text


def _long_run(study: Study, say: Callable[[object], None]) -> Drawings:
    from epictrl import analysis

    settings = study.scenario.simulation
    options: dict[str, Any] = {key: settings[key] for key in _LONG_RUN_KEYS if key in settings}
    options["paths"] = min(max(settings.get("paths", 1000), 100), _MOST_LONG_RUN_PATHS)
    law = analysis.stationary(study.plant, None, study.x0, **options)
    say(law)
    drawings: Drawings = {"density": law.plot}
    if study.plant.infected:
        ends = analysis.extinction(study.plant, None, study.x0, extinct_below=settings.get("extinct_below"), **options)
        when = f", at the mean time {ends.time}" if ends.probability.value else ""
        say(f"The infection ends by t = {ends.t_final:g} with probability {ends.probability}{when}.")
        drawings["extinction"] = ends.plot
    return drawings


def _write(folder: Path, text: str, drawings: Drawings) -> None:
    from epictrl.plotting import style
    from epictrl.studies.execution.store import open_folder

    files: dict[str, str | bytes] = {"analysis.txt": text}
    for name, draw in drawings.items():
        (ax,) = style.panels(1, size=(6.4, 4.4), detached=True)
        draw(ax=ax)
        for kind in ("png", "pdf"):
            image = io.BytesIO()
            ax.figure.savefig(image, format=kind, dpi=150)  # type: ignore[union-attr]
            files[f"analysis_{name}.{kind}"] = image.getvalue()
    with open_folder(folder, journal="analysis.jsonl") as guarded:
        for name in files:
            guarded.require_free(name)
        guarded.clear()
        for name, content in files.items():
            guarded.write(name, content)
    print(f"Wrote {', '.join(name for name in files if not name.endswith('.pdf'))} and PDF copies to {folder}")
