"""Certify seeded random designs, set each claim against the independent oracle of the tests, and print the counts.

    python benchmarks/random_designs.py 2000 --log designs.jsonl

A run with the same log goes on where the last one stopped. `--show INDEX` prints one design and its certificate.
"""

import argparse
import contextlib
import json
import signal
import sys
import time
from pathlib import Path

import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "certificates"))

from oracle.designs import random_design
from oracle.trial import ask, trial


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


def timed_trial(seed, index, limit):
    began, design = time.process_time(), random_design(seed, index)
    try:
        with cpu_limit(limit):
            answer = ask(design)
    except OutOfTime:
        answer = TimeoutError()
    record = trial(design, answer, reopen=index % 4 == 0)
    return record | {"seed": seed, "index": index, "seconds": time.process_time() - began}


def records(count, seed, limit, log):
    lines = log.read_text(encoding="utf-8").splitlines() if log and log.exists() else []
    done = {record["index"]: record for record in map(json.loads, lines) if record["seed"] == seed}
    for index in range(count):
        if index not in done:
            done[index] = timed_trial(seed, index, limit)
            if log:
                with log.open("a", encoding="utf-8") as file:
                    print(json.dumps(done[index]), file=file)
        yield done[index]


def counts(table):
    working, covered = table[table.works], table.covered
    return pd.Series(
        {
            "designs": len(table),
            **{status: (table.status == status).sum() for status in ("certified", "refuted", "inconclusive")},
            "start covered": covered.sum(),
            "faults": table.faults.map(bool).sum(),
            "working": len(working),
            "of those covered": working.covered.sum(),
            "%": round(100 * working.covered.sum() / max(len(working), 1)),
        }
    )


def report(table):
    print(f"{len(table)} designs in {table.seconds.sum():.0f} s of CPU: {table.status.value_counts().to_dict()}\n")
    levers = table.lever + table.bounded.map({True: ", bounded", False: ""})
    noise = table.noisy.map({True: "with noise", False: "without noise"})
    for kinds in (pd.Series("all", table.index), levers, table.law, table["shape"], noise):
        print(pd.DataFrame({kind: counts(rows) for kind, rows in table.groupby(kinds)}).T.to_string(), end="\n\n")
    print("Designs on which each check was made:", table.checks.explode().value_counts().to_dict())
    for row in table.itertuples():
        for check, fault in row.faults.items():
            print(f"FAULT in design {row.index}, {check}: {fault}")


def show(seed, index):
    design = random_design(seed, index)
    print(f"plant: {design.model.typed()}\nlaw: {design.law.typed}\nasked: {design.asked}")
    print(f"reported fraction: {design.fraction}, delay: {design.delay}\n{ask(design)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("count", type=int, nargs="?", default=150)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--limit", type=float, default=6, help="seconds of CPU for one certificate; 0 for no limit")
    parser.add_argument("--log", type=Path, help="a file that keeps each design's record")
    parser.add_argument("--show", type=int, metavar="INDEX")
    arguments = parser.parse_args()
    if arguments.show is not None:
        show(arguments.seed, arguments.show)
    else:
        table = pd.DataFrame(records(arguments.count, arguments.seed, arguments.limit, arguments.log))
        report(table)
        sys.exit(int(table.faults.map(bool).any()))
