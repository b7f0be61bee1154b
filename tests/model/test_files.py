import pytest

import epictrl as ec
from epictrl.files import read_text
from epictrl.writing import write_atomically


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_text_reads_the_same_however_saved(tmp_path, encoding, line_end):
    (tmp_path / "f").write_bytes(f"rate = 'β'{line_end}next".encode(encoding))
    assert read_text(tmp_path / "f") == "rate = 'β'\nnext"


def test_a_code_page_is_not_guessed(tmp_path):
    (tmp_path / "f").write_bytes("one\ncafé".encode("cp1252"))
    with pytest.raises(ec.InputError, match="line 2"):
        read_text(tmp_path / "f")
    assert read_text(tmp_path / "f", "cp1252") == "one\ncafé"


def test_a_failed_write_leaves_nothing_behind(tmp_path):
    (tmp_path / "taken").mkdir()
    with pytest.raises(OSError, match="taken"):
        write_atomically(tmp_path / "taken", "text")
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]
