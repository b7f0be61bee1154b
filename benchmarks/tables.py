"""CPU time and memory to pick 1,000 rows out of a million with `where=`, beside pandas on the same file."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import epictrl as ec

DAYS = PLACES = 1000
ROUNDS = 5
TARGET = 5
PLACE = "Région 500"


def write_table(path: Path, **options: object) -> None:
    generator = np.random.default_rng(0)
    table = {
        "date": np.repeat(pd.date_range("2020-01-01", periods=DAYS).strftime("%Y-%m-%d"), PLACES),
        "region": np.tile([f"Région {number}" for number in range(PLACES)], DAYS),
        "cases": generator.poisson(300, DAYS * PLACES),
        "deaths": generator.poisson(3, DAYS * PLACES),
    }
    pd.DataFrame(table).to_csv(path, index=False, **options)


def with_epictrl(path: Path) -> pd.DataFrame:
    return ec.read_cases(path, where={"region": PLACE})


def with_pandas(path: Path, encoding: str) -> pd.DataFrame:
    table = pd.read_csv(path, encoding=encoding)
    kept = table[table["region"] == PLACE]
    return kept.set_index(pd.to_datetime(kept["date"]))


def cpu_seconds(call: Callable[[], object]) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def peak_mebibytes(path: Path) -> str:
    """Of a new process that only reads the file, where the system keeps that figure as Linux does."""
    if not Path("/proc/self/status").exists():
        return "?"
    script = (
        "import sys, epictrl; epictrl.read_cases(sys.argv[1], where={'region': sys.argv[2]}); "
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    return f"{int(subprocess.check_output([sys.executable, '-c', script, path, PLACE])) / 1024:.0f}"


def compare(title: str, path: Path, encoding: str = "utf-8", **options: object) -> float:
    write_table(path, encoding=encoding, **options)
    ours, theirs = with_epictrl(path), with_pandas(path, encoding)
    assert len(ours) == DAYS
    assert list(ours["cases"].items()) == list(theirs["cases"].items())
    rounds = [
        (cpu_seconds(lambda: with_epictrl(path)), cpu_seconds(lambda: with_pandas(path, encoding)))
        for _ in range(ROUNDS)
    ]
    own, peer = np.min(rounds, axis=0)
    print(f"{title:<28}{own:>8.2f} s{peer:>8.2f} s{own / peer:>8.1f} x{peak_mebibytes(path):>8} MiB")
    return own / peer


if __name__ == "__main__":
    print(f"{'':<28}{'epictrl':>10}{'pandas':>10}{'ratio':>10}{'peak':>12}")
    with tempfile.TemporaryDirectory() as folder:
        ratios = [
            compare("UTF-8", Path(folder, "plain.csv")),
            compare("cp1252, quoted, CRLF", Path(folder, "excel.csv"), "cp1252", quoting=1, lineterminator="\r\n"),
            compare("gzip", Path(folder, "packed.csv.gz")),
        ]
    sys.exit(f"Slower than {TARGET} times pandas." if max(ratios) > TARGET else 0)
