import pytest

import epictrl as ec
from epictrl.files import read_text
from epictrl.writing import write_atomically


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_text_reads_the_same_however_saved(tmp_path, encoding, line_end):
    (tmp_path / "f").write_bytes(f"rate = 'β'{line_end}next".encode(encoding))
    assert read_text(tmp_path / "f") == "rate = 'β'\nnext"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", ["Grippe à Nîmes", "Fälle, Größe", "Região, ações", "café – “5 €” at 20 °C", "più"])
def test_the_western_code_page_of_windows_is_read(tmp_path, text):
    (tmp_path / "f").write_bytes(text.encode("cp1252"))
    assert read_text(tmp_path / "f") == text


@pytest.mark.parametrize(
    ("text", "page"),
    [("Łódź, Małopolskie", "cp1250"), ("Дата;Случаи", "cp1251"), ("Ημερομηνία", "cp1253"), ("日付,感染者数", "cp932")],
)
def test_another_code_page_is_never_guessed_silently(tmp_path, monkeypatch, text, page):
    (tmp_path / "f").write_bytes(text.encode(page))
    assert read_text(tmp_path / "f", page) == text
    with pytest.warns(ec.EpictrlWarning, match="not Unicode. It was read as"):
        read_text(tmp_path / "f")
    monkeypatch.setattr("locale.getencoding", lambda: page)
    with pytest.warns(ec.EpictrlWarning, match=f"read as {page}"):
        assert read_text(tmp_path / "f") == text


def test_damaged_utf8_is_refused_with_its_line(tmp_path):
    (tmp_path / "f").write_bytes("β = 1\nγ = ".encode() + b"\xff")
    with pytest.raises(ec.InputError, match="line 2"):
        read_text(tmp_path / "f")


@pytest.mark.parametrize("frame", ["{}", "```toml\n{}```\n"])
def test_a_study_file_in_a_code_page_or_a_code_fence(tmp_path, frame):
    text = 'title = "Grippe à Nîmes"\n[plant]\nmodel = "IsolationSIR"\n[simulation]\nt_final = 5\n[controllers.none]\n'
    (tmp_path / "study.toml").write_bytes(frame.format(text).encode("cp1252"))
    assert ec.load_study(tmp_path / "study.toml").title == "Grippe à Nîmes"


def test_a_failed_write_leaves_nothing_behind(tmp_path):
    (tmp_path / "taken").mkdir()
    with pytest.raises(OSError, match="taken"):
        write_atomically(tmp_path / "taken", "text")
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]
