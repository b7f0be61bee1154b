"""Files that users stored with a release must open, whole, in every later one. Never regenerate those in stored/."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import epictrl as ec

STORED = Path(__file__).parent / "stored"


@pytest.fixture(params=sorted(STORED.iterdir()), ids=lambda folder: folder.name)
def folder(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "copy")


def test_certificates_still_verify(folder):
    certificates = [ec.load_certificate(path) for path in folder.glob("results/certificates/*.json")]
    assert {each.status for each in certificates} == {"certified", "refuted"}
    assert [each.faults() for each in certificates if not each.verify()] == []


def test_the_study_and_its_results_still_open(folder):
    results, written = ec.load_results(folder / "results"), pd.read_csv(folder / "results" / "results.csv")
    assert set(written.controller) == set(ec.load_study(folder / "study.toml").names)
    assert results.table["effort"].tolist() == pytest.approx(written.effort.tolist(), rel=1e-12)
    assert all(trace.states for trace in results.traces().values())
