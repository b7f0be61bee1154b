"""What goes wrong on other systems, with each failure injected here."""

import errno
import json
import math
import os
import shutil
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
from packaging.requirements import Requirement

import epictrl as ec
from epictrl import writing
from epictrl.studies.execution import dispatch, locking, store
from epictrl.studies.spec import fingerprints

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.mark.parametrize(
    ("system", "machine", "newest_allowed"),
    [("darwin", "x86_64", False), ("darwin", "arm64", True), ("linux", "x86_64", True), ("win32", "AMD64", True)],
)
def test_an_intel_mac_keeps_the_last_numba_with_wheels(system, machine, newest_allowed):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    environment = {"sys_platform": system, "platform_machine": machine}
    active = [
        each
        for each in map(Requirement, project["dependencies"])
        if not each.marker or each.marker.evaluate(environment)
    ]

    def allows(name, version):
        return all(each.specifier.contains(version) for each in active if each.name == name)

    assert allows("numba", "0.62.1") and allows("llvmlite", "0.45.1")  # that numba takes only that llvmlite
    assert allows("numba", "0.63.0") == newest_allowed


@pytest.fixture
def hold_open(monkeypatch):
    """As Windows does for a file that a program has open, refuse to replace or remove it, so many times."""
    monkeypatch.setattr(writing.time, "sleep", lambda _: None)
    refusals = {}

    def refusing(function):
        def call(*paths, **options):
            if refusals.get(name := Path(paths[-1]).name):
                refusals[name] -= 1
                raise PermissionError(errno.EACCES, "Access is denied", str(paths[-1]))
            return function(*paths, **options)

        return call

    monkeypatch.setattr(os, "replace", refusing(os.replace))
    monkeypatch.setattr(os, "unlink", refusing(os.unlink))
    return refusals


@pytest.mark.parametrize("change", [{}, {"seed = 1": "seed = 2"}])
def test_a_table_that_is_open_elsewhere_is_waited_for_and_then_named(write_study, command, out, hold_open, change):
    assert command("run", write_study(), "--out", out).status == 0
    before, edited = (out / "results.csv").read_bytes(), write_study(replace=change)
    hold_open["results.csv"] = math.inf
    result = command("run", edited, "--out", out, "--quiet")
    assert result.status == 1
    assert "results.csv: the file is open in another program. Close it" in result.err
    assert "Choose a folder" not in result.err
    assert (out / "results.csv").read_bytes() == before
    assert not list(out.glob("*.tmp"))
    hold_open["results.csv"] = 3
    assert command("run", edited, "--out", out).status == 0


def test_a_file_that_may_not_be_written_is_not_said_to_be_open(tmp_path, hold_open, monkeypatch):
    hold_open["table.csv"] = 1
    monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(PermissionError, match="Access is denied"):
        writing.write_atomically(tmp_path / "table.csv", "text")


@pytest.mark.parametrize(("variable", "cores", "expected"), [(None, 6, 3), ("4", 64, 2), ("1", 64, 1)])
def test_workers_share_the_cores_that_the_command_may_use(write_study, command, monkeypatch, variable, cores, expected):
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(cores)), raising=False)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setenv("EPICTRL_THREADS", variable or "")

    def stop(study, **changes):
        raise ec.InputError(f"threads = {changes['threads']}")

    monkeypatch.setattr("epictrl.studies.study.Study.with_simulation", stop)
    assert f"threads = {expected}\n" in command("run", write_study(), "--workers", 2).err


def test_results_of_a_worker_with_other_libraries_say_so(write_study, out, monkeypatch):
    here, work = fingerprints.versions(), dispatch._work

    def elsewhere(parcel):
        parcel.software = {**here, "sympy": "1.0", "only-here": "2"}
        return work(parcel)

    study = ec.load_study(write_study())
    with ThreadPoolExecutor(1) as pool:
        assert not study.run(executor=pool).table["warnings"].any()
        monkeypatch.setattr(dispatch, "_work", elsewhere)
        study.run(out, executor=pool)
    said = f"a worker with sympy {here['sympy']}, and not with sympy 1.0 as"
    assert pd.read_csv(out / "results.csv")["warnings"].str.contains(said, regex=False).all()
    resumed = study.run(out)
    assert resumed.reused == 2
    assert resumed.table["warnings"].str.contains(said, regex=False).all()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has locks of its own")
@pytest.mark.parametrize("code", ["ENOSYS", "ENOLCK", "EOPNOTSUPP"])
def test_a_file_system_without_locks(write_study, out, monkeypatch, code):
    study = ec.load_study(write_study())
    study.run(out)  # leaves the file that is locked elsewhere

    def refuse(*_):
        raise OSError(getattr(errno, code), "No locks here")

    monkeypatch.setattr("fcntl.flock", refuse)
    monkeypatch.setattr(locking, "_MARKER_SECONDS", 0.01)
    assert study.run(out).reused == 2
    with store.open_folder(out), pytest.raises(ec.InputError, match=r"in-use says that another run.*delete that file"):
        study.run(out)
    assert study.run(out).reused == 2


@pytest.mark.parametrize("left", [b"", b"\0" * 40, b'{"format": "epi', None])
def test_one_step_recovers_from_a_lost_journal(write_study, out, monkeypatch, left):
    monkeypatch.setattr(
        "epictrl.studies.report.publish._write_report", lambda *given: given[-1].write("report.html", "")
    )
    study = ec.load_study(write_study())
    study.run(out)
    journal = out / ".store" / "written.jsonl"
    journal.unlink() if left is None else journal.write_bytes(left)
    with pytest.raises(ec.InputError, match=r"results.csv .*written.jsonl is lost.* Move it away, with report.html,"):
        study.run(out)
    for name in ("results.csv", "report.html"):
        shutil.move(out / name, out.parent)
    assert study.run(out).computed == 0


def test_the_refusal_of_a_foreign_store_names_all_that_is_in_the_way(write_study, out):
    study = ec.load_study(write_study())
    study.run(out)
    (out / ".store" / "written.jsonl").write_text("something else")
    with pytest.raises(ec.InputError, match=r"no result store.* Move it away, with results.csv,"):
        study.run(out)


def test_the_store_holds_valid_json(write_study, out):
    results = ec.load_study(write_study()).run(out)
    assert results.table["min_gap"].isna().any()
    for path in (out / ".store").rglob("*.json"):
        json.loads(path.read_text(), parse_constant=pytest.fail)
    pd.testing.assert_frame_equal(ec.load_results(out).table, results.table, check_exact=True)


def test_numbers_that_are_not_finite_come_back_from_new_entries_and_from_old(tmp_path):
    (tmp_path / ".store").mkdir()
    entries, value = store.Store(tmp_path), {"a": [math.inf, -math.inf, math.nan, "nan"], "b": {"$float": "text"}}
    entries.put("rows", "key", value)
    assert repr(entries.get("rows", "key")) == repr(value)
    path = tmp_path / ".store" / "rows" / "key.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"value": value}))
    assert "Infinity" in path.read_text()
    assert repr(entries.get("rows", "key")) == repr(value)
