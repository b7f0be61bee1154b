"""Saved certificates: round trips, edits, damage, and the two commands."""

import copy
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epictrl as ec
from epictrl.cli import main
from epictrl.controllers.loading import certificate_from_text

STUDY = """
[plant]
model = "IsolationSIR"
params = { sigma = 0 }
[controllers.none]
type = "none"
[controllers."../daily"]
type = "SampledFeedback"
gain = 1.6667
period = 0.25
[controllers.weak]
type = "SampledFeedback"
gain = 0.3
period = 0.25
"""


@pytest.fixture(scope="module")
def saved(noisy_certificate, quiet_certificate, tabuada):
    certificates = {
        "noisy": noisy_certificate,
        "quiet": quiet_certificate,
        "refuted": ec.SampledFeedback(0.3, 0.25).certify(noisy_certificate.plant),
        "trigger": ec.RelativeTrigger([[1, -4]], 0.05).certify(tabuada),
        "logistic": ec.QuadraticTrigger(0.35, 0.9).certify(ec.plants.LogisticSI()),
    }
    return {name: json.loads(each.to_json()) for name, each in certificates.items()}


def edited(data, path, value):
    data = inner = copy.deepcopy(data)
    for key in path[:-1]:
        inner = inner[key]
    inner[path[-1]] = value
    return json.dumps(data)


def places(data, path=()):
    for key, item in data.items() if isinstance(data, dict) else enumerate(data[:3]):
        yield (*path, key)
        if isinstance(item, dict | list):
            yield from places(item, (*path, key))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_round_trip(noisy_certificate, tmp_path, encoding):
    path = noisy_certificate.save(tmp_path / "new" / "cert.json")
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    loaded = ec.load_certificate(path)
    assert loaded == noisy_certificate and loaded.verify()


def test_infinite_values_survive():
    cert = ec.SampledFeedback(0, 1).certify(ec.plants.IsolationSIR(sigma=0, beta=0.01))
    loaded = certificate_from_text(text := cert.to_json())
    assert "Infinity" not in text and loaded.values["tau_star"] == float("inf") and loaded.verify()


@pytest.mark.parametrize(
    ("name", "path", "value"),
    [
        *((name, ("plant", "params", "beta"), 0.5) for name in ("noisy", "quiet")),
        *((name, ("plant", "params", "Lambda"), 1.1) for name in ("noisy", "quiet")),
        *((name, ("plant", "params", "sigma"), 0.3) for name in ("noisy", "quiet")),
        *((name, ("plant", "inputs", "u"), [0, 0.1]) for name in ("noisy", "quiet")),
        *((name, ("controller", "gain"), 1.0) for name in ("noisy", "quiet")),
        *((name, ("controller", "period"), 0.6) for name in ("noisy", "quiet")),
        *((name, ("values", "tau_star"), 0.56) for name in ("noisy", "quiet")),
        *((name, ("values", "decay_rate"), 0.5) for name in ("noisy", "quiet", "trigger", "logistic")),
        *((name, ("evidence", "setting", "totals", 0, "high"), "4") for name in ("noisy", "quiet")),
        ("noisy", ("evidence", "proof", "P"), [[50.0]]),
        ("noisy", ("evidence", "reach", "proof", "clock", "coefficients", 5), [[1.0, 0.0], [0.0, 1.0]]),
        ("noisy", ("evidence", "proof", "clock", "pieces"), -4),
        ("noisy", ("values", "new"), 1),
        ("noisy", ("facts", "statement", "sense"), "surely"),
        ("noisy", ("facts", "coverage"), {}),
        ("noisy", ("facts", "premises"), []),
        ("noisy", ("facts",), None),
        ("noisy", ("kind",), "capacity"),
        ("noisy", ("observation",), {"delay": 1}),
        ("noisy", ("controller",), None),
        ("refuted", ("covers_start",), True),
        ("quiet", ("evidence", "proof", "weights"), [-1.0]),
        ("refuted", ("status",), "certified"),
        ("refuted", ("controller", "gain"), 2),
        ("refuted", ("evidence", "proof", "witness", "state", "S"), "6"),
        ("trigger", ("controller", "threshold"), 0.3),
        ("trigger", ("controller", "dwell"), 2),
        ("trigger", ("controller", "type"), "QuadraticTrigger"),
        ("trigger", ("evidence", "proof", "P", 0, 1), 0.0),
        ("trigger", ("evidence", "proof", "trigger", "multipliers"), [-1.0]),
        ("trigger", ("scope",), "local"),
        ("logistic", ("controller", "gain"), 0.349),
        ("logistic", ("controller", "threshold"), 2.31),
        ("logistic", ("plant", "params", "rho"), 1.6),
    ],
)
def test_an_edit_that_breaks_the_claim_fails(saved, name, path, value):
    assert not certificate_from_text(edited(saved[name], path, value)).verify()


def test_editing_a_value_with_its_evidence_fails(saved):
    data = copy.deepcopy(saved["noisy"])
    reach = data["evidence"]["reach"]
    data["values"]["tau_star"] = reach["up_to"] = reach["proof"]["clock"]["horizon"] = 0.52
    assert "exact arithmetic" in certificate_from_text(json.dumps(data)).faults()[0]
    data = copy.deepcopy(saved["noisy"])
    data["values"]["tau_fail"] = data["evidence"]["limit"]["at"] = 0.52
    assert "not shown to be unstable" in certificate_from_text(json.dumps(data)).faults()[0]


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=6) | st.sampled_from(["1/0", "S", "I"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=4,
)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(data=st.data())
def test_any_edit_is_refused_or_judged(saved, data):
    original = saved[data.draw(st.sampled_from(sorted(saved)))]
    path = data.draw(st.sampled_from(list(places(original))))
    try:
        loaded = certificate_from_text(edited(original, path, data.draw(JSON)))
    except ec.InputError:
        return
    assert str(loaded)
    if loaded.verify():
        assert (loaded.status, loaded.claim, loaded.values) == tuple(map(original.get, ("status", "claim", "values")))


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(data=st.data())
def test_a_file_cut_short_is_refused(saved, data):
    text = json.dumps(saved["quiet"])
    with pytest.raises(ec.InputError, match=r"cert\.json"):
        certificate_from_text(text[: data.draw(st.integers(0, len(text) - 1))], "cert.json")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[]", "not an epictrl certificate"),
        ('{"format": "epictrl certificate", "version": 3}', "Update epictrl"),
        ('{"status": "refuted", "status": "certified"}', "twice"),
        pytest.param("[" * 100_000, "damaged", id="nested"),
    ],
)
def test_other_files(text, cause):
    with pytest.raises(ec.InputError, match=cause):
        certificate_from_text(text)


def test_verify_needs_no_solver(noisy_certificate, tmp_path):
    block = "import sys; sys.modules.update(cvxpy=None, clarabel=None, scs=None); from epictrl.cli import main"
    command = [
        sys.executable,
        "-c",
        f"{block}; sys.exit(main())",
        "verify",
        noisy_certificate.save(tmp_path / "c.json"),
    ]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0 and "verified" in done.stdout


def test_the_commands(tmp_path, capsys):
    study, out = tmp_path / "study.toml", tmp_path / "out"
    study.write_text(STUDY)
    out.mkdir()
    (out / "weak.json").write_text("the user's own")
    assert main(["certify", str(study), "--out", str(out)]) == 0
    assert sorted(each.name for each in out.iterdir()) == ["daily.json", "weak-2.json", "weak.json"]
    assert main(["certify", str(study), "--require"]) == 1
    assert main(["certify", str(study), "--require", "--stress", "--controller", "../daily"]) == 0
    assert main(["certify", str(study), "--controller", "wek"]) == 2
    assert main(["verify", str(out / "daily.json"), str(out / "weak-2.json")]) == 0
    assert "REFUTATION" in capsys.readouterr().out
    (out / "daily.json").write_text((out / "daily.json").read_text().replace('"gain": 1.6667', '"gain": 1'))
    assert main(["verify", str(out / "daily.json")]) == 1
    assert main(["verify", str(out / "weak.json")]) == 2


def test_a_mistake_in_the_checker_is_not_blamed_on_the_file(quiet_certificate, monkeypatch):
    def slip(*arguments):
        raise KeyError("a slip")

    monkeypatch.setattr("epictrl.certificates.check.theorems.comparison.hull", slip)
    with pytest.raises(KeyError, match="a slip"):
        certificate_from_text(quiet_certificate.to_json()).verify()


def test_the_manual_says_how_much_a_sceptic_must_read():
    package = Path(ec.__file__).parent
    folders = ("certificates/check", "loop", "exact")
    trusted = [
        package / "certificates/claims.py",
        *(path for each in folders for path in package.glob(f"{each}/**/*.py")),
    ]
    theorems = [path for path in trusted if "theorems" in path.parts]
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text(encoding="utf-8")
    stated = re.search(r"about ([\d,]+) lines, of which ([\d,]+) are", " ".join(page.split())).groups()
    for figure, files in zip(stated, (trusted, theorems), strict=True):
        lines = sum(len(path.read_text(encoding="utf-8").splitlines()) for path in files)
        assert int(figure.replace(",", "")) == pytest.approx(lines, rel=0.05)


def test_a_triggers_multipliers_from_the_first_format_are_fitted_to_todays_vertices():
    certificate = ec.load_certificate(
        Path(__file__).parents[1] / "stored" / "format-1" / "certificates" / "curved.json"
    )
    assert certificate.verify() and len(certificate.evidence["proof"]["trigger"]["multipliers"]) == 4
