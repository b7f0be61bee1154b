"""Every warning of a study reaches its report."""

import html
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pytest

import epictrl as ec
from epictrl.errors import warn
from epictrl.studies.listening import listening


@pytest.fixture
def report(tmp_path, monkeypatch):
    """The section of warnings in the report that is written to tmp_path/out, with no figures."""
    monkeypatch.setattr("epictrl.studies.report.figures.plots", lambda *_: ())
    return lambda: html.unescape((tmp_path / "out/report.html").read_text("utf-8").partition('id="warnings">')[2])


@dataclass(frozen=True, eq=False, repr=False)
class _Doubtful(ec.Controller):
    level: float

    @classmethod
    def design(cls, plant, level):
        warn("A doubt of the design.")
        return cls(level)

    def law(self, plant):
        warn("A doubt of the law.")
        return ec.Feedback({"u": "k"}, params={"k": self.level}).law(plant)

    def certify(self, plant, region=None, *, uncertain=None):
        warn("A doubt of the proof.")
        return ec.Certificate.inconclusive(plant, None, "There is none.")


def test_those_of_the_table_the_fit_and_the_plant(tmp_path, command, report):
    totals = [0, 95, 181, 259, 250, 393, 451, 503, 551, 593.5]
    (tmp_path / "t.csv").write_text("day,total\n" + "\n".join(f"{day},{n}" for day, n in enumerate(totals)))
    (tmp_path / "study.toml").write_text("""
        controllers.none = {}
        simulation.t_final = 2
        [plant]
        flows = ["S -> I: 0.00001*S*I", "I -> R: k*I"]
        params = { k = 0.5 }
        infected = ["I"]
        [plant.groups]
        groups = 2
        contacts = [[1, 0.1], [0.9, 1]]
        rows = "participants"
        sizes = [1000, 9000]
        x0 = { S = [0, 8990], I = [1000, 10], R = [0, 0] }
        [fit]
        data = "t.csv"
        read.cumulative = ["total"]
        observe."cumulative(R[0])" = "total"
        estimate = ["k"]
        starts = 1
    """)
    with warnings.catch_warnings():
        warnings.simplefilter("always", ec.EpictrlWarning)
        done = command("run", tmp_path / "study.toml", "--out", tmp_path / "out", "--quiet")
    shown = [line.removeprefix("epictrl: warning: ") for line in done.err.splitlines()]
    assert done.status == 0
    assert len(shown) == len(set(shown)) >= 4
    assert [text for text in shown if text not in report()] == []
    for words in ("should not fall", "holds fractions", "A contact carries"):
        assert any(words in text for text in ec.load_results(tmp_path / "out").warnings)


def test_those_of_a_design_a_law_and_a_proof(decay, tmp_path, report):
    with pytest.warns(ec.EpictrlWarning):
        ec.compare(decay, {"mine": ec.Design(_Doubtful, level=0.1)}, t_final=1, out=tmp_path / "out")
    for part in ("design", "law", "proof"):
        assert report().count(f"mine: A doubt of the {part}.") == 1


def test_a_tuning_gives_those_of_the_winners_design(decay):
    with pytest.warns(ec.EpictrlWarning) as caught:
        ec.tune(decay, ec.Design(_Doubtful, level=0), {"level": (0, 1)}, "level", t_final=1, dt=0.1, evaluations=20)
    assert [str(each.message) for each in caught] == ["A doubt of the design.", "A doubt of the law."]


def test_however_many_there_are(decay, tmp_path, report):
    controllers = {f"rule {k}": _Doubtful(k / 100) for k in range(15)}
    with pytest.warns(ec.EpictrlWarning):
        ec.compare(decay, controllers, t_final=1, dt=0.1, certify=False, out=tmp_path / "out")
    assert [report().count(f"{name}: A doubt of the law.") for name in controllers] == [1] * 15


def test_each_thread_hears_its_own():
    together, usual = threading.Barrier(2), warnings.showwarning

    def work(text):
        with listening() as heard:
            together.wait()
            warn(text)
            together.wait()
        return heard

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(work, "ab")) == [["a"], ["b"]]
    assert warnings.showwarning is usual


def test_another_librarys_warning_is_heard_and_still_shown():
    with pytest.warns(RuntimeWarning, match="overflow"), listening() as heard:
        warnings.warn("overflow", RuntimeWarning, stacklevel=1)
    assert heard == ["RuntimeWarning: overflow"]
