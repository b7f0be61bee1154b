"""A study that begins where its data end."""

import pytest

import epictrl as ec
from epictrl.studies.spec import fit_cache

STUDY = """
[plant]
flows = ["S -> I: (1 - u)*beta*S*I/1e6", "I -> R: 0.2*I"]
params = { beta = 0.3 }
inputs = { u = [0, 1] }
infected = ["I"]
x0 = { S = 999000, I = 1000, R = 0 }

[fit]
data = "counts.csv"
method = "filter"
estimate = ["beta"]
priors = { beta = [0.25, 0.35] }
observe.cases = { counts = "new()", dispersion = inf }
draws = 50

[simulation]
t_final = 2025-03-15
paths = 50
uncertain = "today"
observation = "fit"

[controllers.rule]
type = "Feedback"
inputs = { u = "cases > 400" }
period = 7
"""
# The integrals of 300 exp(0.1 t) over each day.
COUNTS = "date,cases\n2025-03-01,316\n2025-03-02,349\n2025-03-03,385\n2025-03-04,426\n2025-03-05,471\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setattr(fit_cache, "cache_folder", lambda: tmp_path / "cache")

    def load(text=STUDY, counts=COUNTS):
        (tmp_path / "counts.csv").write_text(counts)
        (tmp_path / "study.toml").write_text(text)
        return ec.load_study(tmp_path / "study.toml")

    return load


def test_the_runs_start_on_the_last_day_and_read_its_report(load):
    study = load()
    assert str(study.plant.start_date.date()) == "2025-03-05" and study.plant == study.today.plant_from_today
    assert study.x0["I"] == pytest.approx(1649, rel=0.05)
    row = study.run().table.iloc[0]
    assert row["effort"] == pytest.approx(7, abs=0.2)  # a week of lockdown, from today


def test_a_fit_is_made_again_only_if_it_would_differ(load, tmp_path):
    def kept():
        return {path.name: path.stat().st_mtime_ns for path in (tmp_path / "cache").iterdir()}

    first, files = load(), kept()
    assert load(STUDY.replace("> 400", "> 500")).today.digest == first.today.digest and kept() == files
    (tmp_path / "cache" / min(files)).write_bytes(b"cut short")
    assert load().today.digest == first.today.digest
    assert load(counts=COUNTS.replace("471", "520")).fit.params["beta"] > first.fit.params["beta"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STUDY.replace("[0.25, 0.35]", "{ distribution = 'lognrm' }"), r"\[fit\]: priors: beta: .*lognorm"),
        (STUDY[: STUDY.index("[fit]")] + "[simulation]\nuncertain = 'today'", r'"today" needs a \[fit\]'),
        (STUDY[: STUDY.index("[fit]")] + "[simulation]\nobservation = 'fit'", r'observation = "fit" needs a \[fit\]'),
    ],
)
def test_mistakes_are_named(load, text, message):
    with pytest.raises(ec.InputError, match=message):
        load(text)
