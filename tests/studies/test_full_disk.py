"""Writes that really fail half-way, in a child process whose files may not pass a size."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import epictrl as ec

pytest.importorskip("resource")

# One child serves all the tests, since starting one costs more than any of them. The limit is set just before the
# write whose name begins with `at`, so that each kind of file gets its turn to fail.
CHILD = """
import contextlib, io, itertools, json, resource, sys
from epictrl import writing
from epictrl.cli import main

def limit(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))

def write(path, content, write=writing.write_atomically):
    if at and at in str(path) and next(count) >= spared:
        limit(50)
    write(path, content)

writing.write_atomically, usual = write, resource.getrlimit(resource.RLIMIT_FSIZE)[0]
from epictrl.studies.report import figures
figures.plots = lambda *given, plots=figures.plots: [each for each in plots(*given) if each.name == "updates"]
for line in sys.stdin:
    (words, at, spared), count, errors = json.loads(line), itertools.count(), io.StringIO()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(errors):
        status = main(words)
    limit(usual)
    print(json.dumps([status, errors.getvalue()]), flush=True)
"""
CERTIFIED = {"certify = false": "", "sigma = 0.15": "sigma = 0"}


@pytest.fixture(scope="module")
def failing():
    """Run a command whose writes fail from the file named `at` on, after `spared` such files."""
    # With -B, since Python would keep a module's byte code that was cut short.
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-B", "-c", CHILD], text=True, **pipes) as child:

        def run(*words, at, spared=0):
            print(json.dumps([list(map(str, words)), at, spared]), file=child.stdin, flush=True)
            return json.loads(child.stdout.readline())

        yield run


def contents(folder):
    return {each: each.read_bytes() for each in folder.rglob("*") if each.is_file() and each.name != "written.jsonl"}


def test_a_study_resumes_after_the_rows_that_fitted(failing, write_study, tmp_path):
    path, out = write_study('[sweep]\n"sampled.gain" = [1, 2, 3]\n'), tmp_path / "out"
    status, message = failing("run", path, "--out", out, "--quiet", at=".store/rows", spared=2)
    assert (status, message.count("\n")) == (1, 1)
    assert "limit on size" in message
    assert "Run the study again to resume" in message
    kept = contents(out)
    assert len(list(out.glob(".store/rows/*"))) == 2
    assert failing("run", path, "--out", out, at=None)[0] == 0
    assert kept.items() <= contents(out).items()
    pd.testing.assert_frame_equal(ec.load_results(out).table, ec.load_study(path).run().table, check_exact=True)


def test_results_that_cannot_be_written_again_stay_as_they_were(failing, write_study, tmp_path):
    path, out = write_study(replace=CERTIFIED), tmp_path / "out"
    assert failing("run", path, "--out", out, at=None)[0] == 0
    before = contents(out)
    for name in ("certificates/sampled.json", "results.csv", "summary/latest", "figures/updates.png", "report.html"):
        status, message = failing("run", path, "--out", out, at=name)
        assert status == 1
        assert name in message
        assert contents(out) == before


@pytest.mark.parametrize("name", ["new", "certify"])
def test_no_half_of_a_file_is_left(failing, write_study, tmp_path, name):
    out = tmp_path / "out"
    words = [f"{out}/"] if name == "new" else [write_study(replace=CERTIFIED), "--out", out]
    status, message = failing(name, *words, at=str(out))
    assert (status, list(out.iterdir())) == (1, [])
    assert str(out) in message


def test_a_kernel_that_cannot_be_cached_is_used_all_the_same(tmp_path):
    script = """
import resource, sympy
from epictrl.native import compile_expressions
resource.setrlimit(resource.RLIMIT_FSIZE, (50, 50))
x = sympy.Symbol("x")
print(compile_expressions([x**2], [x])([3])[0])
"""
    environment = os.environ | {"EPICTRL_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-B", "-c", script], env=environment, capture_output=True, text=True)
    assert (done.stdout, done.stderr, list(tmp_path.iterdir())) == ("9.0\n", "", [])


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_named_as_the_cause(tmp_path):
    words, buffered = [sys.executable, "-m", "epictrl", "new", tmp_path], os.environ | {"PYTHONUNBUFFERED": ""}
    with Path("/dev/full").open("w") as full:
        done = subprocess.run(words, stdout=full, stderr=subprocess.PIPE, text=True, env=buffered)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "the disk is full" in done.stderr
