"""Certify seeded random designs, set each claim against the independent oracle of the tests, and print the counts.

    python benchmarks/random_designs.py 2000 --workers 2 --log designs.jsonl

That is 2,000 questions of convergence and, one for each five, 400 of capacity. `--family` runs that many of one kind
alone, and `--lever` keeps those of them that have one of some levers. "no true claim" counts the working designs that
no proof could cover as they are asked; "%" is of all that work, those included. A run with the same log goes on
where the last one stopped. `--show INDEX` prints one design and its certificate.
"""

import argparse
import contextlib
import functools
import json
import multiprocessing
import os
import signal
import sys
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "certificates"))

from oracle.answerable import has_no_true_claim
from oracle.capacity_designs import random_capacity_design
from oracle.designs import random_design
from oracle.models import LEVERS
from oracle.trial import ask, trial

FAMILIES = {"convergence": random_design, "capacity": random_capacity_design}
DESIGNS_PER_CAPACITY = 5


class OutOfTime(BaseException):
    """No `Exception`, so that nothing takes it for a solver's failure."""


@contextlib.contextmanager
def cpu_limit(seconds):
    def stop(*_):
        raise OutOfTime

    signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds, 0.5)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def answer_within(limit, design, **options):
    try:
        with cpu_limit(limit):
            return ask(design, **options)
    except OutOfTime:
        return TimeoutError()


def timed_trial(seed, limit, family, index):
    """A removal that works and is not covered is asked about again, now letting it empty a compartment."""
    began, design = time.process_time(), FAMILIES[family](seed, index)
    record = trial(design, answer_within(limit, design), reopen=index % 4 == 0)
    record["covered if limited"] = record["covered"]
    record["no true claim"] = record["works"] and family == "convergence" and has_no_true_claim(design)
    if record["works"] and not record["covered"] and (family, record["lever"]) == ("convergence", "removal"):
        again = trial(design, answer_within(limit, design, unaided=False), reopen=index % 4 == 0)
        record["covered if limited"] = again["covered"]
        record["faults"] |= {f"{check}, with unaided=False": fault for check, fault in again["faults"].items()}
    return record | {"seed": seed, "index": index, "seconds": time.process_time() - began}


def schedule(count, family):
    """The family and index of each design. They are interleaved, so that a run that is cut short has both kinds."""
    for index in range(count):
        yield family or "convergence", index
        if not family and (index + 1) % DESIGNS_PER_CAPACITY == 0:
            yield "capacity", index // DESIGNS_PER_CAPACITY


def as_finished(work, tasks, workers):
    if workers == 1:
        yield from (work(*task) for task in tasks)
        return
    # Each worker has a core to itself, so threads would only get in each other's way.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", RAYON_NUM_THREADS="1")
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        yield from (each.result() for each in as_completed([pool.submit(work, *task) for task in tasks]))
    finally:
        pool.shutdown(cancel_futures=True)


def records(tasks, seed, limit, log, workers):
    lines = log.read_text(encoding="utf-8").splitlines() if log and log.exists() else []
    done = {(each["family"], each["index"]): each for each in map(json.loads, lines) if each["seed"] == seed}
    left = [task for task in tasks if task not in done]
    for record in as_finished(functools.partial(timed_trial, seed, limit), left, workers):
        done[record["family"], record["index"]] = record
        if log:
            with log.open("a", encoding="utf-8") as file:
                print(json.dumps(record), file=file)
    return [done[task] for task in tasks]


def counts(table):
    working, covered = table[table.works], table.covered
    return pd.Series(
        {
            "designs": len(table),
            **{status: (table.status == status).sum() for status in ("certified", "refuted", "inconclusive")},
            "start covered": covered.sum(),
            "faults": table.faults.map(bool).sum(),
            "working": len(working),
            "no true claim": working["no true claim"].sum(),
            "of those certified": (working.status == "certified").sum(),
            "covered if limited": working["covered if limited"].sum(),
            "of those covered": working.covered.sum(),
            "%": round(100 * working.covered.sum() / max(len(working), 1)),
        }
    )


def sharpness(table):
    """Percentiles of each proved figure's ratio to the oracle's truth, for each lever and for all."""
    rows = [
        (figure, lever, ratio)
        for row in table.itertuples()
        for figure, ratio in row.sharpness.items()
        for lever in ("all", row.lever)
    ]
    ratios = pd.DataFrame(rows, columns=["figure", "lever", "ratio"]).groupby(["figure", "lever"]).ratio
    shares = {"10%": 0.1, "median": 0.5, "90%": 0.9}
    return pd.DataFrame({"claims": ratios.size()} | {name: ratios.quantile(share) for name, share in shares.items()})


def report(family, table):
    seconds = f"{table.seconds.sum():.0f} s of CPU"
    print(f"{family.upper()}: {len(table)} designs in {seconds}: {table.status.value_counts().to_dict()}\n")
    levers = table.lever + table.bounded.map({True: ", bounded", False: ""})
    noise = table.noisy.map({True: "with noise", False: "without noise"})
    for kinds in (pd.Series("all", table.index), levers, table.law, table["shape"], noise):
        print(pd.DataFrame({kind: counts(rows) for kind, rows in table.groupby(kinds)}).T.to_string(), end="\n\n")
    if table.sharpness.map(bool).any():
        print(f"Proved / true:\n{sharpness(table).round(3).to_string()}\n")
    print("Designs on which each check was made:", table.checks.explode().value_counts().to_dict(), end="\n\n")
    for row in table.itertuples():
        for check, fault in row.faults.items():
            print(f"FAULT in {family} design {row.index}, {check}: {fault}")


def show(design):
    print(f"plant: {design.model.typed()}\nlaw: {design.law.typed}\nasked: {design.asked}")
    print(f"reported fraction: {design.fraction}, delay: {design.delay}, noise: {design.error}\n{ask(design)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("count", type=int, nargs="?", default=150)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--family", choices=FAMILIES, help="only designs of this kind")
    parser.add_argument("--lever", nargs="+", choices=LEVERS, help="leave out the designs with any other lever")
    parser.add_argument("--workers", type=int, default=1, help="processes that share the designs")
    parser.add_argument("--limit", type=float, default=6, help="seconds of CPU for one certificate; 0 for no limit")
    parser.add_argument("--log", type=Path, help="a file that keeps each design's record")
    parser.add_argument("--show", type=int, metavar="INDEX")
    arguments = parser.parse_args()
    if arguments.show is not None:
        show(FAMILIES[arguments.family or "convergence"](arguments.seed, arguments.show))
    else:
        tasks = list(schedule(arguments.count, arguments.family))
        if arguments.lever:
            tasks = [(kind, i) for kind, i in tasks if FAMILIES[kind](arguments.seed, i).model.lever in arguments.lever]
        table = pd.DataFrame(records(tasks, arguments.seed, arguments.limit, arguments.log, arguments.workers))
        for family, rows in table.groupby("family", sort=False):
            report(family, rows)
        sys.exit(int(table.faults.map(bool).any()))
