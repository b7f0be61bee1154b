"""`epictrl run STUDY`: run a study, print its table, and write its results and report."""

import argparse
import contextlib
import gc
import os
import shutil
import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from epictrl.cli.progress import show_progress

if TYPE_CHECKING:
    from epictrl.studies.results import Results


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", type=Path, help="the study file (TOML)")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="where the results go, and resume from (default: results/STUDY)"
    )
    parser.add_argument("--paths", type=int, metavar="N", help="simulate N paths, whatever [simulation] says")
    parser.add_argument("--seed", type=int, metavar="N", help="use this seed, whatever [simulation] says")
    cluster = parser.add_mutually_exclusive_group()
    cluster.add_argument("--workers", type=int, metavar="N", help="run on N local Dask workers")
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    parser.set_defaults(advice_when_stopped="What was finished is kept. Run the study again to resume.")
    parser.epilog = "Exit status: 0 if all went well, 1 if a row failed, 2 for a mistake in the study, 130 on Ctrl-C."


def run(args: argparse.Namespace) -> int:
    # The libraries leave many lasting objects, which the collector would walk through again and again.
    usual = gc.get_threshold()
    gc.set_threshold(50_000)
    try:
        return _run(args)
    finally:
        gc.set_threshold(*usual)


def _run(args: argparse.Namespace) -> int:
    from epictrl.model import checks
    from epictrl.simulation.setup import default_threads
    from epictrl.studies.execution.cluster import MAX_WORKERS, dask_executor
    from epictrl.studies.reader import load_study

    os.environ.setdefault("MPLBACKEND", "agg")  # figures go to files, and must open no window
    changes = {key: value for key in ("paths", "seed") if (value := getattr(args, key)) is not None}
    for key, value in changes.items():
        checks.whole(value, f"--{key}", 1 if key == "paths" else 0)
    if args.workers is not None:
        checks.whole(args.workers, "--workers", 1, MAX_WORKERS)
    study = load_study(args.study)
    sets_threads = "threads" in study.scenario.simulation or "simulation.threads" in study.sweep
    if args.workers is not None and not sets_threads:
        changes["threads"] = max(1, default_threads() // args.workers)
    study = study.with_simulation(**changes)
    out = args.out or Path("results") / args.study.stem
    with contextlib.ExitStack() as stack:
        executor = None
        if args.workers is not None or args.scheduler is not None:
            # Were the command ended abruptly, Python would warn that it has cleared up after the workers.
            os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")
            study.check()  # a mistake should not have to wait for a cluster
            executor = stack.enter_context(dask_executor(args.workers, args.scheduler))
        progress = None if args.quiet else stack.enter_context(show_progress())
        results = study.run(out, executor=executor, progress=progress)
    _print(results, out, shown=study.warnings)
    return 1 if len(results.failures) else 0


def _print(results: "Results", out: Path, shown: Sequence[str]) -> None:
    from epictrl.studies.summary.finding import Finding
    from epictrl.studies.summary.wording import printable

    finding = Finding(results)
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 200

    def paragraph(text: str) -> str:
        return textwrap.fill(printable(text), min(width, 110), break_long_words=False, break_on_hyphens=False)

    parts = [paragraph(results.record["title"]), finding.plain_table(width), paragraph(finding.footnote())]
    parts += [paragraph(" ".join(finding.headline())), "\n".join(map(paragraph, finding.over_the_sweep()))]
    total = results.computed + results.reused
    reuse = f" ({results.reused:,} of {total:,} tasks were in its store already)" if results.reused else ""
    parts.append(f"Wrote {out / 'report.html'}, with results.csv and the figures beside it{reuse}.")
    print("\n\n".join(filter(None, parts)), flush=True)
    unshown = [message for message in results.warnings if not message.endswith(tuple(shown))]
    for kind, messages in (("warning", [*unshown, *finding.warnings()]), ("error", finding.errors())):
        for message in messages:
            print(f"epictrl: {kind}: {printable(message)}", file=sys.stderr)
