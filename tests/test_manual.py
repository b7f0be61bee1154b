"""Everything that users are shown must run: the pages' Python blocks, the examples and the designs."""

import inspect
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import epictrl as ec
from epictrl.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def each(paths):
    return pytest.mark.parametrize("path", sorted(paths), ids=lambda path: path.name)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@each(page for page in PAGES if python_blocks(page))
def test_page(path, tmp_path):
    script = tmp_path / "page.py"
    script.write_text("\n".join(python_blocks(path)), encoding="utf-8")
    assert "ec" in runpy.run_path(str(script))


@each(ROOT.glob("examples/*.py"))
def test_example(path, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [path.name])
    runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out or any(tmp_path.iterdir())


@each(ROOT.glob("designs/*.toml"))
def test_design(path, tmp_path):
    assert main(["run", str(path), "--out", "out", "--paths", "4"]) == 0
    table = pd.read_csv(tmp_path / "out" / "results.csv", keep_default_na=False)
    assert set(table.controller) == set(ec.load_study(path).names)
    assert (pd.to_numeric(table.effort) >= 0).all()
    assert (tmp_path / "out" / "report.html").stat().st_size > 10_000


@each(PAGES)
def test_links_lead_somewhere(path):
    text = re.sub(r"```.*?```|`[^`\n]*`", "", path.read_text(encoding="utf-8"), flags=re.S)
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", text):
        page = path.parent / (target or path.name)
        assert page.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_reference_lists_every_public_name_with_its_arguments():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in ec.__all__:
        row = re.search(rf"^\| `{name}\b.*", reference, re.M)
        assert row, name
        if inspect.isfunction(function := getattr(ec, name)):
            assert set(inspect.signature(function).parameters) <= set(re.findall(r"\w+", row[0])), name


def test_what_the_reference_promises_of_a_class_exists():
    rows = re.findall(r"^\| `(\w+)(.*)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.M)
    classes = [(kind, text) for name, text in rows if inspect.isclass(kind := getattr(ec, name, None))]
    assert len(classes) > 20
    for kind, text in classes:
        assert set(re.findall(r"`\.(\w+)`", text)) <= {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}, kind


@each([*ROOT.glob("examples/*.py"), *PAGES])
def test_users_are_shown_only_public_names(path):
    assert not re.search(r"^\s*(from|import) epictrl\.", path.read_text(encoding="utf-8"), re.M)
