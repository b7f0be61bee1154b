"""Every way of saving a table gives the clean file's table, or a message that names the cause and the option."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from epictrl.data import read_cases
from epictrl.errors import EpictrlWarning, InputError

ITALY = Path(__file__).parents[4] / "shared/data/dpc-covid19-ita-andamento-nazionale.csv"
DAYS = pd.date_range("2021-03-11", periods=4)
CASES, RATES = [7, 1250, 0, 1200300], [0.5, 1.25, np.nan, 1500.75]
CLEAN = "date,cases,rate\n2021-03-11,7,0.5\n2021-03-12,1250,1.25\n2021-03-13,0,\n2021-03-14,1200300,1500.75\n"
HEADER, *LINES = CLEAN.splitlines(keepends=True)


def assert_clean(table):
    assert list(table.index) == list(DAYS)
    assert sorted(table.columns) == ["cases", "rate"]
    np.testing.assert_array_equal(table["cases"], CASES)
    np.testing.assert_array_equal(table["rate"], RATES)


def with_dates(spell):
    return HEADER + "".join(f'"{spell(day)}"{line[10:]}' for day, line in zip(DAYS, LINES, strict=True))


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "bars": CLEAN.replace(",", " | "),
    "aligned with spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
    "Excel's sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "thousands with commas": CLEAN.replace("1250", '"1,250"').replace("1200300", '"1,200,300"'),
    "thousands with points": CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
    "thousands with thin spaces": CLEAN.replace("1200300", "1\u202f200\u202f300"),
    "semicolons and spaces in numbers": "date;cases;rate\n2021-03-11;7;0,5\n2021-03-12;1 250;1,25\n"
    "2021-03-13;0;\n2021-03-14;1 200 300;1 500,75\n",
    "lakhs": CLEAN.replace("1200300", '"12,00,300"'),
    "full-width digits": CLEAN.replace("1250", "１２５０"),
    "title": "Influenza, spring term\n\n" + CLEAN,
    "padded title": "Influenza,,\n,,\n" + CLEAN,
    "export details": "Exported,2021-04-01\nRows,4\n" + CLEAN,
    "comments": "# made by, the county, office\n" + CLEAN + "# 4 rows, 2021\n",
    "a title in Excel's code page": ("Grippe à Nîmes\n" + CLEAN).encode("cp1252"),
    "a title that is a month": "March 2021\n\n" + CLEAN,
    "a period in the details": "From,2021-03-11,2021-03-14\n" + CLEAN,
    "numbered columns": HEADER + "(1),(2),(3)\n" + "".join(LINES),
    "R's write.table": HEADER + "".join(f'"{number}",{line}' for number, line in enumerate(LINES, 1)),
    "units row": HEADER + ",people,per 1000\n" + "".join(LINES),
    "totals and a source": CLEAN + "Total,1201557,\nSource: the county\n",
    "blank rows": HEADER + "\n,,\n".join(LINES),
    "repeated header": HEADER + "".join(LINES[:2]) + HEADER + "".join(LINES[2:]),
    "unsorted": HEADER + "".join(LINES[i] for i in (2, 0, 3, 1)),
    "short row": CLEAN.replace("0,\n", "0\n"),
    "n/a": CLEAN.replace("0,\n", "0,N/A\n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "row numbers": "," + HEADER + "".join(f"{number},{line}" for number, line in enumerate(LINES)),
    "unnamed dates": CLEAN.removeprefix("date"),
    "dates last": "".join(",".join(line.split(",")[::-1]) + "\n" for line in CLEAN.splitlines()),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_however_it_was_saved(read, content):
    assert_clean(read(content))


@pytest.mark.parametrize(
    "spelling",
    [
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%Y/%m/%d", "%Y%m%d", "%d %b %Y", "%d-%b-%y", "%d%b%Y"),
        *("%A, %B %dth, %Y", "%d. März %Y", "%d de marzo de %Y", "%Y年%m月%d日", "%G-W%V-%u"),
        *("%Y-%m-%dT18:00:00", "%Y-%m-%d 23:30:00-05:00", "%Y-%m-%dT00:00:00.000Z", "%m/%d/%Y 6:15 PM"),
    ],
)
def test_date_spellings(read, spelling):
    assert_clean(read(with_dates(lambda day: day.strftime(spelling))))


@pytest.mark.parametrize(("zero", "unit"), [("1899-12-30", "1D"), ("1970-01-01", "1s"), ("1970-01-01", "1ms")])
def test_dates_as_numbers(read, zero, unit):
    assert_clean(read(with_dates(lambda day: (day - pd.Timestamp(zero)) // pd.Timedelta(unit))))


def test_plain_times_and_hours_are_kept(read):
    assert list(read("cases;Day\n5;1,5\n3;0\n").index) == [0, 1.5]
    hourly = read("time,cases\n2021-03-11 06:00,1\n2021-03-11 18:00,2\n2021-03-12 06:00,3\n2021-03-12 18:00,4\n")
    assert list(hourly.index.hour) == [6, 18, 6, 18]


TWICE = "date,region,cases\n2021-03-11,North,1\n2021-03-11,South,20\n2021-03-12,North,3\n2021-03-12,South,\n"
SETTLED = [
    (
        "date,cases\n01/02/2021,1\n02/02/2021,2\n",
        "line 2.*01 February.*02 January.*dayfirst",
        {"dayfirst": True},
        [1, 2],
    ),
    ("date,cases\n02/01/2021,1\n01/02/2021,2\n", "dayfirst", {"dayfirst": False}, [2, 1]),
    ("date,cases\n21-03-14,1\n21-03-13,2\n", "year first.*date_format", {"date_format": "%y-%m-%d"}, [2, 1]),
    ('day,cases\n1,900\n2,"1,250"\n', "line 3.*1250 or 1.25.*decimal=", {"decimal": "."}, [900, 1250]),
    ("day;cases\n1;900\n2;1.250\n", "decimal=", {"decimal": ","}, [900, 1250]),
    (TWICE, "lines 2 and 3.*2021-03-11.*duplicates=", {"duplicates": "sum"}, [21, np.nan]),
    (TWICE, "where={'region': 'North'}", {"where": {"region": "north"}}, [1, 3]),
    (TWICE, "duplicates=", {"duplicates": "last"}, [20, np.nan]),
    ("day,cases\n1,<5\n2,9\n3,12\n", r"line 2.*'<5'.*missing=\['<5'\]", {"missing": ["<5"]}, [np.nan, 9, 12]),
    ("day,cases,x\n1,2,inf\n2,9,1\n", "columns=", {"columns": ["Cases"]}, [2, 9]),
    ("day,cases,lieu\n1,2,Nîmes\n".encode() + b"2,3,S\xe8te\n", "line 3.*encoding=", {"encoding": "cp1252"}, [2, 3]),
    ("onset,report,cases\n2021-03-12,2021-03-13,1\n2021-03-11,2021-03-14,2\n", "time=", {"time": "onset"}, [2, 1]),
    ("step,cases\n1,5\n2,6\n", "time=", {"time": "step"}, [5, 6]),
    ("when,cases\niso,people\n2021-03-11,5\n", "line 1 and line 2.*header=", {"header": 1}, [5]),
]


@pytest.mark.parametrize(("content", "message", "option", "cases"), SETTLED)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, message, option, cases):
    with pytest.raises(InputError, match=message):
        read(content)
    np.testing.assert_array_equal(read(content, **option)["cases"], cases)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no row holds"),
        ("".join(LINES), "no header"),
        (CLEAN.replace("03-14", "02-30"), "line 5: '2021-02-30' is not a date"),
        (CLEAN.replace("2021-03-11", "2021-03-41"), "line 2: '2021-03-41' is not a date"),
        (CLEAN.replace("2021-03-13", ""), "line 4 has counts but no time"),
        (CLEAN.replace("1250", "1,250"), "line 3 has 4 cells"),
        (CLEAN.replace("13,0,", "13,1,250,"), "line 4 has 4 cells"),
        (CLEAN.replace(",7,", ',"7,'), "line 2 opens a quotation mark"),
        (CLEAN.replace("1250", "12²"), "line 3.*not a finite number"),
        (CLEAN.replace("rate", "cases"), "two columns are named 'cases'"),
        ("date,cases\n13/01/2021,1\n01/14/2021,2\n", "line 3.*not a date"),
        ("week,cases\n51,1\n52,2\n1,3\n2,4\n", "starts again at 1 on line 4"),
        (CLEAN + "\ndate,deaths,beds\n2021-03-15,1,2\n", "second table begins on line 7"),
        (CLEAN.replace("0.5", '"0.5').replace("1500", '"1500'), "line 2 opens a quotation mark that takes in"),
        ("day,cases\n1,<5\n2,*\n3,7\n", "line 2.*missing="),
        ("day,cases\n1,1,250\n2,1,300\n", "line 2 has 3 cells"),
        ("<!DOCTYPE html>\n<p>Not found, 404</p>", "web page"),
        (b"PAR1\x15\x04\0\0\0\x15", "not a text file"),
    ],
)
def test_a_broken_file_is_refused_with_its_line(read, content, message):
    with pytest.raises(InputError, match=rf"cases\.csv: .*{message}"):
        read(content)


@pytest.mark.filterwarnings("ignore::epictrl.errors.EpictrlWarning")
def test_a_damaged_file_gives_a_sorted_table_or_an_input_error(read):
    generator, tables = np.random.default_rng(0), 0
    texts = [content for content in SAVED.values() if isinstance(content, str)] + [TWICE, "day,n\n1,2\n2,3\n"]
    for _ in range(300):
        letters = list(texts[generator.integers(len(texts))])
        for place in generator.integers(len(letters), size=generator.integers(1, 5)):
            letters[place] = str(generator.choice([*',;"\n\t-/.:09e#%W ', "", "1e999", "9" * 30, "\u0663"]))
        try:
            table = read("".join(letters))
        except InputError:
            continue
        assert table.index.is_monotonic_increasing
        assert table.index.is_unique
        tables += 1
    assert tables > 25


@pytest.mark.parametrize("negative", ["-1340", "(1340)", "1340-", "−1340", '"(1,340.0)"', "( 1340 )"])
def test_negative_numbers_as_ledgers_write_them(read, negative):
    assert list(read(f"day,change\n1,{negative}\n2,5\n")["change"]) == [-1340, 5]


def test_a_code_for_unknown_counts_is_a_number_however_it_is_spelled(read):
    np.testing.assert_array_equal(read("day,cases\n1,-999.0\n2,5.0\n", missing=[-999])["cases"], [np.nan, 5])


def test_a_falling_cumulative_count_is_reported_and_kept(read):
    content = "day,total,in_bed\n1,10,10\n2,30,25\n3,28,14\n4,50,9\n5,55,2\n"
    with pytest.warns(EpictrlWarning, match="'total' falls by 2 on 3"):
        table = read(content)
    assert table.attrs["falls"] == {"total": ["3"]}
    assert table["total"][3] == 28
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert read(content, cumulative=[]).attrs["falls"] == {}


@pytest.mark.skipif(not ITALY.exists(), reason="Italy's series belongs to others and is not in this repository")
def test_italy_as_published():
    with pytest.warns(EpictrlWarning, match="'totale_casi' falls by 148 on 2020-06-19"):
        table = read_cases(ITALY)
    expected = pd.read_csv(ITALY).select_dtypes("number")
    np.testing.assert_array_equal(table[expected.columns], expected)
    assert list(table.index) == list(pd.date_range("2020-02-24", periods=len(expected)))
    assert table.loc["2020-03-07", "note"] == "pd-IT-0003"
    assert "totale_positivi" not in table.attrs["falls"]
