"""Resuming, editing, interruptions, and other people's files."""

import json
import signal
import subprocess
import sys
import threading
import time

import pandas as pd
import pytest

import epictrl as ec
from epictrl.controllers.function import PythonFeedback
from epictrl.studies.execution import store
from epictrl.studies.spec import fingerprints

pytestmark = pytest.mark.usefixtures("no_report")

SWEEP = '[sweep]\n"sampled.gain" = [1, 2, 3]\n'
LONG_SWEEP = '[sweep]\n"sampled.gain" = {start = 1, stop = 3, count = 40}\n'


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.table, second.table, check_exact=True)


def stored_rows(out):
    return list((out / ".store" / "rows").glob("*.json"))


def test_a_second_run_computes_nothing_and_results_load_back(write_study, out, simulated):
    study = ec.load_study(write_study(SWEEP))
    first = study.run(out)
    simulated.clear()
    assert_same(study.run(out), first)
    assert not simulated

    loaded = ec.load_results(out)
    assert_same(loaded, first)
    assert loaded.record["text"] == study.text
    assert {"epictrl", "numpy", "numba"} <= loaded.record["versions"].keys()
    assert (set(loaded.table["seed"]), set(loaded.table["dt"])) == ({1}, {0.02})
    assert list(pd.read_csv(out / "results.csv", converters={"burden": float})["burden"]) == list(first.table["burden"])


@pytest.mark.parametrize(
    ("old", "new", "computed"),
    [
        ('"Isolation"', '"Another title"', 0),
        ("[1, 2, 3]", "[1, 2, 3, 4]", 1),
        ("period = 0.25", "period = 0.5", 3),
        ("sigma = 0.15", "sigma = 0.1", 4),
        ("seed = 1", "seed = 2", 4),
        ("paths = 40", "paths = 41", 4),
        ("I = 0.6", "I = 0.5", 4),
        ("dt = 0.02", "dt = 0.02\nobservation = {fraction = 0.5}", 4),
        ("certify = false", "certify = false\nconfidence = 0.5", 4),
    ],
)
def test_an_edit_recomputes_only_what_it_changes(write_study, out, old, new, computed):
    path = write_study(SWEEP)
    ec.load_study(path).run(out)
    path.write_text(path.read_text().replace(old, new))
    edited = ec.load_study(path).run(out)
    assert edited.computed == computed
    assert_same(edited, ec.load_study(path).run())


def test_at_the_default_step_an_edited_period_leaves_the_other_rows(write_study, out, simulated):
    other = '[controllers.other]\ntype = "SampledFeedback"\ngain = 1\nperiod = 1\n'
    ec.load_study(write_study(other, {"dt = 0.02": ""})).run(out)
    simulated.clear()
    ec.load_study(write_study(other, {"dt = 0.02": "", "period = 0.25": "period = 0.237"})).run(out)
    assert [each.period for each in simulated if each] == [0.237]


def test_designs_are_stored_too(write_study, out):
    study = ec.load_study(write_study('[controllers.lqr]\ntype = "LQR"\nset_point = {I = 0.1}\n'))
    first, second = study.run(out), study.run(out)
    assert (first.computed, second.computed) == (4, 0)
    assert first.controllers == second.controllers


def test_results_of_other_software_are_not_reused(write_study, out, monkeypatch):
    study = ec.load_study(write_study())
    study.run(out)
    monkeypatch.setitem(fingerprints.versions(), "numba", "0.0")
    assert study.run(out).reused == 0


def test_a_function_is_never_taken_for_an_earlier_one(decay, out):
    level = 0.0
    controllers = {"own": PythonFeedback(lambda time, state: level, period=1)}
    efforts = []
    for level in (0.1, 0.2):  # noqa: B007
        row = ec.sweep(decay, controllers, {"plant.a": [0]}, t_final=1, out=out).table.loc[0]
        assert (row["certificate"], row["error"]) == ("inconclusive", "")
        efforts.append(row["effort"])
    assert efforts == pytest.approx([0.1, 0.2])


@pytest.mark.parametrize("damage", [lambda text: text[:50], lambda text: text.replace('"burden": ', '"burden": 1')])
def test_a_damaged_entry_is_computed_again(write_study, out, damage):
    study = ec.load_study(write_study(SWEEP))
    first = study.run(out)
    stored_rows(out)[0].write_text(damage(stored_rows(out)[0].read_text()))
    second = study.run(out)
    assert second.computed == 1
    assert_same(second, first)


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_a_study_that_is_stopped_half_way_ends_with_the_same_table(write_study, out, name):
    path = write_study(LONG_SWEEP, {"paths = 40": "paths = 2000"})
    with subprocess.Popen(
        [sys.executable, "-m", "epictrl", "run", path, "--out", out],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while len(stored_rows(out)) < 5 and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(getattr(signal, name))
        message = process.communicate()[1]
    finished = len(stored_rows(out))
    assert 5 <= finished < 41
    if name == "SIGINT":
        assert process.returncode == 130
        assert "Run the study again to resume" in message
        assert "Traceback" not in message

    resumed = ec.load_study(path).run(out)
    assert (resumed.reused, resumed.computed) == (finished, 41 - finished)
    assert_same(resumed, ec.load_study(path).run())


def test_an_interrupted_edit_leaves_no_stale_results(write_study, out):
    ec.load_study(write_study()).run(out)

    def interrupt(share, text):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ec.load_study(write_study(SWEEP)).run(out, progress=interrupt)
    assert not (out / "results.csv").exists()
    with pytest.raises(ec.InputError, match="no finished study"):
        ec.load_results(out)


@pytest.mark.parametrize("name", ["results.csv", "report.html", "figures", ".store/notes.txt"])
def test_a_file_of_the_users_is_never_overwritten(write_study, out, simulated, name):
    (out / name).parent.mkdir(parents=True)
    (out / name).write_text("mine")
    with pytest.raises(ec.InputError, match="another output folder"):
        ec.load_study(write_study()).run(out)
    assert (out / name).read_text() == "mine"
    assert not simulated


def test_results_that_the_user_edited_are_kept(write_study, out):
    study = ec.load_study(write_study())
    study.run(out)
    (out / "results.csv").write_text("my notes")
    with pytest.raises(ec.InputError, match="was changed after epictrl wrote it"):
        study.run(out)
    assert (out / "results.csv").read_text() == "my notes"


def test_stale_certificates_go_and_the_users_stay(write_study, out):
    (out / "certificates").mkdir(parents=True)
    (out / "certificates" / "sampled.json").write_text("mine")
    results = ec.load_study(write_study(replace={"certify = false": "", "sigma = 0.15": "sigma = 0"})).run(out)
    assert ec.load_certificate(out / results.table.loc["sampled", "certificate_file"]).verify()
    ec.load_study(write_study()).run(out)
    assert [each.read_text() for each in (out / "certificates").iterdir()] == ["mine"]


def test_a_second_run_in_one_folder_waits_its_turn(write_study, out):
    study, waiting, results = ec.load_study(write_study()), threading.Event(), []

    def progress(share, text):
        if text.startswith("waiting"):
            waiting.set()

    second = threading.Thread(target=lambda: results.append(study.run(out, progress=progress)))
    with store.open_folder(out):
        second.start()
        assert waiting.wait(60)
        assert not stored_rows(out)
    second.join()
    assert_same(ec.load_results(out), results[0])


def test_every_stored_file_carries_a_format_version(write_study, out):
    ec.load_study(write_study()).run(out)
    entries = list(out.glob(".store/**/*.json*"))
    assert len(entries) == 6
    assert all(json.loads(each.read_text().splitlines()[0])["format_version"] == 1 for each in entries)
    assert set(pd.read_csv(out / "results.csv")["format_version"]) == {1}
