"""What a release offered, and what users stored with it, must work in every later one. Never regenerate stored/."""

import inspect
import json
import operator
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

import epictrl as ec
from epictrl.cli import main

STORED = Path(__file__).parent / "stored"
FIRST = STORED / "format-1"
SIGNATURES = json.loads((FIRST / "signatures.json").read_text())
# Left out, the first now asks for a useful rate, and the second is as released unless there are supplies. A call that
# gives them is unchanged.
NEW_DEFAULTS = {("SampledFeedback.design", "decay_rate"), ("PontryaginSweep.design", "tolerance")}
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(params=sorted(STORED.iterdir()), ids=lambda folder: folder.name)
def folder(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "copy")


def test_a_result_folders_certificates_still_verify(folder):
    certificates = [ec.load_certificate(path) for path in folder.glob("results/certificates/*.json")]
    assert {each.status for each in certificates} == {"certified", "refuted"}
    assert [each.faults() for each in certificates if not each.verify()] == []


def test_the_study_and_its_results_still_open(folder):
    results, written = ec.load_results(folder / "results"), pd.read_csv(folder / "results" / "results.csv")
    assert set(written.controller) == set(ec.load_study(folder / "study.toml").names)
    assert results.table["effort"].tolist() == pytest.approx(written.effort.tolist(), rel=1e-12)
    assert all(trace.states for trace in results.traces().values())


@pytest.mark.parametrize("path", sorted(FIRST.glob("certificates/[!f]*.json")), ids=lambda path: path.stem)
def test_every_kind_of_certificate_opens_and_verifies(path):
    stored, certificate = json.loads(path.read_text(encoding="utf-8")), ec.load_certificate(path)
    assert certificate.faults() == []
    assert certificate.verify() == (stored["status"] != "inconclusive")
    assert certificate.published.keys() == stored["published"].keys()


def test_a_stored_claim_that_was_false_opens_and_fails():
    certificate = ec.load_certificate(FIRST / "certificates" / "false-season.json")
    assert certificate.status == "certified"
    assert not certificate.verify()


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_released_call_is_still_valid(name):
    owner, _, member = name.rpartition(".")
    if owner and member in getattr(getattr(ec, owner), "__dataclass_fields__", ()):
        return
    found, released = operator.attrgetter(name)(ec), SIGNATURES[name]
    if released is None:
        return
    # A result's private fields take internal types, which no program could make.
    released = [each for each in released if not each[0].startswith("_")]
    today = {key: each for key, each in inspect.signature(found).parameters.items() if not key.startswith("_")}
    positional = [each.name for each in today.values() if each.kind.name in BY_POSITION]
    for place, (argument, kind, *default) in enumerate(released):
        assert argument in today
        if kind in BY_POSITION:
            assert positional[place] == argument
        if default and (name, argument) not in NEW_DEFAULTS:
            assert repr(today[argument].default) == default[0]
    added = [each for each in today.values() if each.name not in [argument for argument, *_ in released]]
    assert [each.name for each in added if each.default is each.empty and "VAR" not in each.kind.name] == []


@pytest.mark.parametrize(("command", "flags"), json.loads((FIRST / "flags.json").read_text()).items())
def test_every_released_flag_is_still_offered(command, flags, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(flags) <= set(re.findall(r"--[a-z-]+", capsys.readouterr().out))


@pytest.mark.parametrize("run", json.loads((FIRST / "seeded-runs.json").read_text()), ids=lambda run: run["loop"])
def test_a_seed_gives_the_released_numbers(run):
    loop = ec.load_certificate(FIRST / "certificates" / f"{run['loop']}.json")
    observation = run["observation"] and ec.Observation(**run["observation"])
    metrics = ec.simulate(loop.plant, loop.controller, t_final=5, paths=16, seed=7, observation=observation).metrics
    for name in ("burden", "effort"):
        assert metrics[name].tolist()[:4] == pytest.approx(run[name], rel=1e-9)
