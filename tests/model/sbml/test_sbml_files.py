"""SBML files as they are saved, damaged or made to do harm, and in studies."""

import codecs
import gzip
import sys

import pytest

import epictrl as ec
from epictrl.cli import main
from epictrl.model.sbml.document import MAX_BYTES

COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1"'
LAYOUT = 'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1" layout:required="false"'

SAVED = {
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.replace("UTF-8", "UTF-16").encode("utf-16"),
    "utf-16 that says utf-8": lambda text: text.encode("utf-16-be"),
    "latin-1": lambda text: text.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "blank lines first": lambda text: f"\n\n{text}".encode(),
    "no declaration": lambda text: text.partition("\n")[2].encode(),
    "loose notes": lambda text: text.replace("<model>", "<model><notes>R0 &lt; 1<b/></notes><!-- a -->").encode(),
    "layout": lambda text: (
        text.replace("<sbml", f"<sbml {LAYOUT}").replace("</model>", "<layout:listOfLayouts/></model>").encode()
    ),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(sir, tmp_path, way):
    path = tmp_path / "modèle 流行.xml"
    path.write_bytes(SAVED[way](sir().text()))
    assert ec.read_sbml(path).to_dict() == ec.read_sbml(sir()).to_dict()


DAMAGED = {
    "is empty": lambda text: b" \n",
    "not SBML: it begins with 'day,cases": lambda text: b"day,cases\n1,2\n",
    "not SBML: its root is 'html'": lambda text: b"<html><body/></html>",
    "not a text file|not utf-8 text": lambda text: gzip.compress(text.encode(), mtime=0),
    "damaged or cut short": lambda text: text[: len(text) // 2].encode(),
    "not valid SBML, at line 3": lambda text: text.replace('initialAmount="990"', 'initialAmount="many"').encode(),
    "not valid SBML": lambda text: text.replace("listOfReactions", "listOfReaction").encode(),
    "level is '1'": lambda text: text.replace('level="3"', 'level="1"').encode(),
    "package 'comp'": lambda text: text.replace("<sbml", f'<sbml {COMP} comp:required="true"').encode(),
    "limit of 16 MiB": lambda text: text.encode() + b" " * MAX_BYTES,
    "200 levels of nesting": lambda text: text.replace("<model>", "<model>" + "<a>" * 100_000).encode(),
}


@pytest.mark.parametrize("cause", DAMAGED)
def test_a_bad_file_gets_a_clear_error(sir, tmp_path, cause):
    path = tmp_path / "bad.xml"
    path.write_bytes(DAMAGED[cause](sir().text()))
    with pytest.raises(ec.InputError, match=rf"bad\.xml: .*({cause})"):
        ec.read_sbml(path)


def test_a_missing_file_a_missing_extra_and_a_model_without_states(model, sir, tmp_path, monkeypatch):
    with pytest.raises(ec.InputError, match="cannot read the file"):
        ec.read_sbml(tmp_path / "absent.xml")
    with pytest.raises(ec.InputError, match="no state"):
        ec.read_sbml(model().parameters(k=1))
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ec.MissingExtraError, match=r"epictrl\[sbml\]"):
        ec.read_sbml(sir())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_cannot_read_another(sir, tmp_path, encoding):
    other, path = tmp_path / "other.txt", tmp_path / "model.xml"
    other.write_text("private")
    doubling = "".join(f'<!ENTITY e{n + 1} "&e{n};&e{n};">' for n in range(40))
    declarations = [
        f'[<!ENTITY e40 SYSTEM "{other.as_uri()}">]',
        f'SYSTEM "{other.as_uri()}"',
        f'[<!ENTITY e0 "a">{doubling}]',
    ]
    for declaration in declarations:
        text = sir().text().replace("<sbml", f"<!DOCTYPE sbml {declaration}><sbml").replace("Susceptible", "&e40;")
        path.write_text(text, encoding=encoding)
        with pytest.raises(ec.InputError, match="DOCTYPE") as caught:
            ec.read_sbml(path)
        assert "private" not in str(caught.value)


def test_an_external_model_is_refused_even_if_its_package_is_called_optional(sir, decay, tmp_path):
    external = f'<comp:externalModelDefinition comp:id="m" comp:source="{decay().__fspath__()}"/>'
    text = sir().text().replace("<sbml", f'<sbml {COMP} comp:required="false"').replace("</sbml>", f"{external}</sbml>")
    (tmp_path / "outer.xml").write_text(text, encoding="utf-8")
    with pytest.raises(ec.InputError, match="package 'comp'"):
        ec.read_sbml(tmp_path / "outer.xml")


def test_a_name_cannot_become_part_of_a_formula(decay):
    with pytest.raises(ec.InputError, match=r"not valid SBML|not an SBML id"):
        ec.read_sbml(decay().parameters(**{"k; A = 0": 1}))
    with pytest.raises(ec.InputError, match="does not declare"):
        ec.read_sbml(decay().rule("k", "<ci>A*dW</ci>"))


@pytest.mark.parametrize(
    ("body", "limit"),
    [("f(x + x)", "20,000 characters"), ("f(f(x))", "10,000 operations"), ("g(x)", "call itself")],
)
def test_functions_that_blow_up_are_refused(decay, body, limit):
    file = decay().function("f0", "lambda(x, x)").rule("k", "f40(A)")
    for number in range(1, 41):
        file.function(f"f{number}", f"lambda(x, {body.replace('f', f'f{number - 1}').replace('g', 'f40')})")
    with pytest.raises(ec.InputError, match=f"rule for k.*{limit}"):
        ec.read_sbml(file)


def test_rules_and_formulas_that_blow_up_are_refused(decay):
    with pytest.raises(ec.InputError, match="5,000 elements in one formula"):
        ec.read_sbml(decay().rule("k", f"<apply><plus/>{'<ci>A</ci>' * 100_000}</apply>"))
    file = decay().parameters(z0=None, first=1).initial("A", "first").rule("z0", "A").initial("k", "z60")
    for number in range(1, 61):
        file.parameters(**{f"z{number}": None}).rule(f"z{number}", f"sin(z{number - 1}) + cos(z{number - 1})")
    with pytest.raises(ec.InputError, match="past the limit"):
        ec.read_sbml(file)


STUDY = """
[plant]
sbml = "models/sir.xml"
inputs = {u = [0, 1]}
infected = ["I"]
params = {gamma = 0.2}
x0 = {I = 20}
labels = {R = "immune"}

[simulation]
t_final = 30

[controllers.none]

[sweep]
"plant.beta" = [0, 0.4]
"""


def test_a_study_reads_the_file_once(sir, tmp_path):
    file, study = tmp_path / "models/sir.xml", tmp_path / "study.toml"
    file.parent.mkdir()
    file.write_text(sir().text(), encoding="utf-8")
    study.write_text(STUDY)
    loaded = ec.load_study(study)
    assert main(["run", str(study), "--out", str(tmp_path / "out")]) == 0
    file.unlink()
    for results in (loaded.run(), ec.load_results(tmp_path / "out")):
        peaks = results.table.peak.tolist()
        assert peaks[0] == pytest.approx(20) and peaks[1] > 100

    with pytest.raises(ec.InputError, match=r"\[plant\]: .*sir\.xml: cannot read the file"):
        ec.load_study(study)
    study.write_text(STUDY.replace("infected =", "flows ="))
    with pytest.raises(ec.InputError, match="Unknown key of a plant from SBML 'flows'"):
        ec.load_study(study)
