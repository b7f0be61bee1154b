"""Workbooks and compressed files. The workbooks are written by other programs than the one that reads them."""

import bz2
import gzip
import io
import lzma
import zipfile
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

import epictrl as ec
from epictrl.errors import InputError

ROWS = [["date", "cases", "rate"], [date(2021, 3, 1), 7, 1.234], [date(2021, 3, 2), 1250, 2.125]]
TEXT = b"date,cases,rate\n2021-03-01,7,1.2340\n2021-03-02,1250,2.125\n"
NOTES = [["Notes"], ["Published", date(2021, 4, 1)], ["Version", 2]]


def written(save):
    file = io.BytesIO()
    save(file)
    return file.getvalue()


def xlsx(change=lambda book: None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    change(book)
    return written(book.save)


def xls(rows):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for (row, column), value in np.ndenumerate(np.array(rows, dtype=object)):
        sheet.write(row, column, value, xlwt.easyxf(num_format_str="DD/MM/YY" if column == 0 else "General"))
    return written(book.save)


def ods(rows):
    return written(lambda file: pd.DataFrame(rows[1:], columns=rows[0]).to_excel(file, engine="odf", index=False))


def zipped(files):
    def save(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in files.items():
                archive.writestr(name, content)

    return written(save)


def hide_the_first(book):
    book.active = 1
    book.worksheets[0].sheet_state = "hidden"


FILES = {
    "xlsx": (xlsx(data=ROWS), {}),
    "xls": (xls(ROWS), {}),
    "ods": (ods(ROWS), {}),
    "stored numbers and a decimal comma": (xlsx(data=ROWS), {"decimal": ","}),
    "notes first": (xlsx(notes=NOTES, data=ROWS, blank=[]), {}),
    "a hidden sheet": (xlsx(hide_the_first, old=ROWS[:2], data=ROWS), {}),
    "a title and a margin": (xlsx(data=[["Flu"], [], *([None, *row] for row in ROWS)]), {"header": 3}),
    "a sheet by name": (xlsx(old=ROWS[:2], New=ROWS), {"sheet": "new"}),
    "a sheet by number": (xlsx(old=ROWS[:2], new=ROWS), {"sheet": 2}),
    "gzip": (gzip.compress(TEXT), {}),
    "bzip2": (bz2.compress(TEXT), {}),
    "xz": (lzma.compress(TEXT), {}),
    "zip": (zipped({"a/cases.csv": TEXT, "__MACOSX/a/._cases.csv": b"\0", "README.txt": "Hello"}), {}),
    "one file of a zip": (zipped({"a.csv": TEXT[:36], "b.csv": TEXT}), {"sheet": "b.csv"}),
    "a zipped workbook": (zipped({"a.xlsx": xlsx(old=ROWS[:2], new=ROWS)}), {"sheet": "new"}),
}


@pytest.mark.parametrize(("content", "options"), FILES.values(), ids=FILES)
def test_the_same_table_in_any_container(read, content, options):
    table = read(content, **options)
    assert list(table.index) == list(pd.date_range("2021-03-01", periods=2))
    assert table.to_dict("list") == {"cases": [7, 1250], "rate": [1.234, 2.125]}


def test_a_merged_label_holds_for_each_row_and_a_merged_count_for_one(read):
    def merge(book):
        book.active.merge_cells("A2:A3")
        book.active.merge_cells("C2:C3")

    rows = [["place", "day", "cases"], ["North", 1, 5], [None, 2, None], ["South", 1, 9]]
    np.testing.assert_array_equal(read(xlsx(merge, data=rows), where={"place": "North"})["cases"], [5, np.nan])


def test_a_contact_matrix_on_a_sheet(tmp_path):
    (tmp_path / "c.xlsx").write_bytes(xlsx(home=[[9, 9], [9, 9]], all=[[None, "b", "a"], ["a", 1.125, 2], ["b", 3, 4]]))
    sir = ec.Plant(["S -> I: S*I", "I -> R: I"], infected=["I"])
    plant = ec.stratify(sir, ["a", "b"], tmp_path / "c.xlsx", rows="participants", read={"sheet": "all"})
    assert [plant.params[f"C[{i},{j}]"] for i in (0, 1) for j in (0, 1)] == [2, 1.125, 4, 3]


REFUSED = {
    "two tables": (xlsx(old=ROWS, new=ROWS), {}, "sheet='old'"),
    "no such sheet": (xlsx(data=ROWS), {"sheet": "dta"}, "Did you mean 'data'"),
    "sheet 0": (xlsx(data=ROWS), {"sheet": 0}, "Count from 1"),
    "a sheet of text": (TEXT, {"sheet": "data"}, "Leave sheet= out"),
    "empty workbook": (xlsx(data=[]), {}, "empty"),
    "a stray cell": (xlsx(lambda book: book.active.cell(900_000, 16_000, "x"), data=ROWS), {}, "limit of 20,000,000"),
    "half a workbook": (xlsx(data=ROWS)[:2000], {}, "cannot be unpacked"),
    "half an old workbook": (xls(ROWS)[:2000], {}, "cannot be opened"),
    "half a gzip": (gzip.compress(TEXT)[:30], {}, "cannot be unpacked"),
    "two files": (zipped({"a.csv": TEXT, "b.csv": TEXT}), {}, "sheet='a.csv'"),
}


@pytest.mark.parametrize(("content", "options", "message"), REFUSED.values(), ids=REFUSED)
def test_what_is_refused(read, content, options, message):
    with pytest.raises(InputError, match=rf"cases\.csv: .*{message}"):
        read(content, **options)


@pytest.mark.parametrize("pack", [gzip.compress, lambda text: zipped({"a.csv": text}), lambda text: xlsx(data=ROWS)])
def test_the_unpacked_size_is_limited(read, monkeypatch, pack):
    monkeypatch.setattr("epictrl.delimited.archives.MAX_FILE_BYTES", 1000)
    with pytest.raises(InputError, match="unpacked, it is larger than the limit"):
        read(pack(TEXT * 100))
