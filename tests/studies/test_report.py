"""What `epictrl run` writes, on a study whose texts try to be markup, formulas and paths."""

import base64
import csv
import html.parser
import re
from types import SimpleNamespace

import pandas as pd
import pytest

import epictrl as ec
from epictrl.studies.report import figures
from epictrl.studies.report.export import csv_text, file_stem
from epictrl.studies.report.page import typeset
from epictrl.studies.summary.finding import Finding
from epictrl.studies.summary.wording import percent

TITLE = "<script>alert(1)</script> & {{ 7*7 }}"
NAME = "=1+1 $\\bad{$ <b>[/x] ../../up"
SWEEP = f"""
[controllers.'{NAME}']
type = "RelativeTrigger"
gain = 3
threshold = 0.3

[sweep]
"sampled.period" = [0.1, 0.25, 2]
"plant.beta" = [0.2, 0.3]
"""


class Page(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def ran(tmp_path_factory, study_text, command):
    folder = tmp_path_factory.mktemp("report")
    changes = {
        'Isolation"': f'{TITLE}"',
        "sigma = 0.15": "sigma = 0",
        "certify = false": "capacity = 1",
        "= 4\n": "= 30\n",
    }
    for old, new in changes.items():
        study_text = study_text.replace(old, new)
    (folder / "study.toml").write_text(study_text + SWEEP, encoding="utf-8")
    result = command("run", folder / "study.toml", "--out", folder / "out", "--paths", 3)
    assert result.status == 0, result.err
    with (folder / "out" / "results.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    page = Page((folder / "out" / "report.html").read_text(encoding="utf-8"))
    return SimpleNamespace(folder=folder, out=folder / "out", printed=result.out, rows=rows, page=page)


def test_the_csv_has_a_row_for_each_controller_and_point(ran):
    assert len(ran.rows) == 18
    assert list(ran.rows[0])[:6] == [
        "controller",
        "sampled.period",
        "plant.beta",
        "effort",
        "effort_low",
        "effort_high",
    ]
    assert {row["paths"] for row in ran.rows} == {"3"}
    certified = {
        row["sampled.period"] for row in ran.rows if (row["controller"], row["certificate"]) == ("sampled", "certified")
    }
    assert certified == {"0.1", "0.25"}


def test_each_saved_certificate_verifies(ran):
    files = {row["certificate_file"] for row in ran.rows} - {""}
    files |= {row["guarantee_file"] for row in ran.rows if row["guarantee"] == "proved"}
    assert files == {path.relative_to(ran.out).as_posix() for path in (ran.out / "certificates").iterdir()}
    assert len(files) >= 4
    assert all(ec.load_certificate(ran.out / name).verify() for name in files)


def test_the_page_opens_with_the_finding(ran):
    sections = [attributes["id"] for tag, attributes in ran.page.tags if tag == "section"]
    assert sections == [
        "finding",
        "model",
        "results",
        "courses",
        "fronts",
        "sweeps",
        "controllers",
        "warnings",
        "reproduce",
    ]
    for words in (
        "At sampled.period = 0.25, plant.beta = 0.3:",
        f"“sampled” and “{NAME}” end the outbreak.",
        "is certified at 4",
        "epictrl run study.toml --paths 3",
    ):
        assert words in ran.page.text
    assert "could not be drawn" not in ran.page.text


def test_the_page_needs_no_other_file(ran):
    targets = [value for _, attributes in ran.page.tags for key, value in attributes.items() if key in ("src", "href")]
    assert all(target.startswith(("data:image/png;base64,", "#")) for target in targets)
    embedded = {base64.b64decode(target.partition(",")[2]) for target in targets if target.startswith("data:")}
    assert embedded == {path.read_bytes() for path in (ran.out / "figures").glob("*.png")}


def test_figures_are_saved_as_png_and_pdf(ran):
    stems = {path.stem for path in (ran.out / "figures").glob("*.png")}
    assert stems == {
        "overview",
        "states",
        "updates",
        "fronts",
        "sweep-sampled-period",
        "sweep-plant-beta",
        "map-sampled",
    }
    assert all((ran.out / "figures" / f"{stem}.pdf").read_bytes().startswith(b"%PDF") for stem in stems)


def test_users_text_stays_text(ran):
    assert not {"script", "b"} & {tag for tag, _ in ran.page.tags}
    assert TITLE in ran.page.text
    assert NAME in ran.printed
    assert ran.rows[2]["controller"] == f"'{NAME}"
    assert {path.name for path in ran.folder.iterdir()} == {"study.toml", "out"}
    assert all(re.fullmatch(r"[\w-]+\.json", path.name) for path in (ran.out / "certificates").iterdir())


def test_a_header_is_no_formula_and_a_negative_number_stays_one():
    assert csv_text(pd.DataFrame({"@a": [-1.5], "b": [" -x"]})) == "'@a,b,format_version\n-1.5,' -x,1\n"


@pytest.mark.parametrize(
    ("text", "stem"), [("A b", "a-b-2"), ("CON", "con-1"), ("..", "unnamed"), ("é" * 99, "é" * 30), ("週", "週")]
)
def test_file_names(text, stem):
    assert file_stem(text, lambda name: name != "a-b") == stem


def test_formulas_are_typeset_and_escaped():
    assert (
        typeset("beta1*I[0]^2<x")
        == "<var>β</var><sub>1</sub>\u2009<var>I</var><sub>0</sub><sup>2</sup>&lt;<var>x</var>"
    )


def test_a_share_is_never_rounded_to_all_or_none():
    assert [percent(share) for share in (0, 0.0001, 0.25, 0.9996, 1)] == ["0%", "0.01%", "25.0%", "99.96%", "100%"]


def test_the_finding_does_not_rank_what_chance_cannot_tell_apart(sir):
    controllers = {"a": ec.SampledFeedback(0.1, 1), "b": ec.SampledFeedback(0.1001, 1)}
    headline = " ".join(Finding(ec.compare(sir, controllers, t_final=3, paths=30, certify=False)).headline())
    assert "No strategy reliably ends the outbreak" in headline
    assert "“b” has the least burden" in headline
    assert "its interval overlaps that of “a”" in headline


def test_the_finding_gives_no_credit_for_an_outbreak_that_ends_by_itself(sir):
    controllers = {"none": None, "daily": ec.SampledFeedback(1, 0.1)}
    results = ec.compare(sir.with_params(beta=0.01, sigma=0), controllers, t_final=80, certify=False)
    first, second = Finding(results).headline()
    assert first == "The outbreak ends even without control."
    assert second.startswith("“daily” has the least burden")


@pytest.mark.parametrize("rates", ["[-1, 1]", "[1]"])
def test_a_failing_point_is_reported_and_shows_in_the_exit_status(tmp_path, command, rates):
    text = '[plant]\nequations = {x = "a*x^2"}\nparams = {a = 1}\n[simulation]\nx0 = {x = 1}\nt_final = 2\n'
    (tmp_path / "study.toml").write_text(f'{text}[controllers.none]\n[sweep]\n"plant.a" = {rates}\n')
    result = command("run", tmp_path / "study.toml", "--out", tmp_path)
    assert result.status == 1
    assert "none failed at plant.a = 1: " in result.err
    assert "none failed at plant.a = 1: " in (tmp_path / "report.html").read_text(encoding="utf-8")
    table = ec.load_results(tmp_path).table
    assert list(table["error"] != "") == [False, True][-len(table) :]
    assert len(table) == 1 or table["final_x"][0] == pytest.approx(1 / 3)


def test_a_file_name_fits_a_legacy_locale(monkeypatch):
    assert file_stem("计划 Öl 2", lambda _: True) == "计划-öl-2"
    monkeypatch.setattr("sys.getfilesystemencoding", lambda: "ascii")
    assert file_stem("计划 Öl 2", lambda _: True) == "l-2"


def test_wide_letters_keep_the_columns_in_line(sir):
    result = ec.compare(sir, {"abcd": None, "计划": None}, t_final=1, paths=4, dt=0.02)
    _, narrow, wide = str(result).splitlines()[:3]
    assert wide.replace("计划", "abcd") == narrow


def test_a_long_legend_leaves_the_panels_their_height(write_study):
    def height(count):
        more = "".join(f'[controllers."no control, under the long name number {k}"]\n' for k in range(count))
        study = ec.load_study(write_study(more))
        (axes,) = (plot.draw() for plot in figures.plots(study, study.run()) if plot.name == "states")
        axes[0].figure.draw_without_rendering()
        return axes[0].bbox.height

    assert height(10) == pytest.approx(height(0), rel=0.1)
