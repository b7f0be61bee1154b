"""Long and wide tables, laid out as agencies lay them out. All the counts are made up."""

import numpy as np
import pandas as pd
import pytest

import epictrl as ec
from epictrl.errors import EpictrlWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::epictrl.errors.EpictrlWarning")

WIDE = """Province/State,Country/Region,Lat,Long,3/12/20,3/13/20
,Italy,41.871,12.567,10,12
Hubei,China,30.975,112.270,100,130
Hunan,China,27.610,111.708,5,
,"Korea, South",35.907,127.766,7,9
Guyane,France,3.933,-53.125,1,2
,France,46.227,2.213,30,40
"""
LONG = """country,population,indicator,weekly_count,year_week,source
Austria,900,cases,10,2020-01,"Daily, national"
Austria,900,cases,20,2020-02,"Daily, national"
Austria,900,deaths,1,2020-01,"Daily, national"
Austria,900,deaths,2,2020-02,"Daily, national"
Malta,50,cases,3,2020-01,"Daily, national"
"""


def assert_table(table, first, step, columns):
    assert list(table.index) == list(pd.date_range(first, periods=len(table), freq=step))
    np.testing.assert_equal(table.to_dict("list"), columns)


@pytest.mark.parametrize(
    ("options", "columns"),
    [
        ({"where": {"Country/Region": "Italy"}}, {"Italy": [10, 12]}),
        ({"where": {"country_region": "korea, south"}}, {"Korea, South": [7, 9]}),
        ({"where": {"Country/Region": "China"}}, {"Hubei": [100, 130], "Hunan": [5, np.nan]}),
        ({"where": {"Country/Region": "China"}, "duplicates": "sum"}, {"China": [105, np.nan]}),
        ({"where": {"Province/State": "", "Country/Region": "France"}}, {"France": [30, 40]}),
        ({"columns": ["France", "Hubei, China"]}, {"France": [30, 40], "Hubei, China": [100, 130]}),
        ({"series": "Country/Region", "duplicates": "sum", "columns": ["France"]}, {"France": [31, 42]}),
    ],
)
def test_a_wide_table(read, options, columns):
    assert_table(read(WIDE, **options), "2020-03-12", "D", columns)


@pytest.mark.parametrize(
    ("times", "options", "first", "step"),
    [
        ("2020-03-12,2020-03-13,2020-03-14", {}, "2020-03-12", "D"),
        ("X3.12.20,X3.13.20,X3.14.20", {}, "2020-03-12", "D"),
        ("20200330,20200331,20200401", {}, "2020-03-30", "D"),
        ("43902,43903,43904", {}, "2020-03-12", "D"),
        ("30.03,31.03,01.04", {"year": 2020}, "2020-03-30", "D"),
        ("2020-W52,2020-W53,2021-W01", {}, "2020-12-21", "7D"),
        ("2020_52,2020_53,2021_01", {}, "2020-12-21", "7D"),
        ("2020.8,2020.9,2020.10", {"period": "week"}, "2020-02-17", "7D"),
        ("202052,202053,202101", {}, "2020-12-21", "7D"),
        ("Week 1,Week 2,Week 3", {"year": 2021}, "2021-01-04", "7D"),
        ("Dec 2020,Jan 2021,Feb 2021", {}, "2020-12-01", "MS"),
    ],
)
def test_times_along_the_header(read, times, options, first, step):
    table = read(f"Counts by kind\n\nkind,{times},Total\ncases,5,9,4,18\ndeaths,1,0,2,3\nSource: us\n", **options)
    assert_table(table, first, step, {"cases": [5, 9, 4], "deaths": [1, 0, 2]})


def test_a_wide_table_as_r_writes_it(read):
    table = read('"Country" "Lat" "X3.12.20" "X3.13.20"\n"1" "Italy" 41.9 10 12\n')
    assert_table(table, "2020-03-12", "D", {"Italy": [10, 12]})


def test_numbered_days_along_the_header(read):
    assert read("day,0,1,3\ncases,5,9,4\n")["cases"].to_dict() == {0: 5, 1: 9, 3: 4}


@pytest.mark.parametrize("header", ["week,2019,2020,2021", "day,0-4,5-14,15-24", "t,W1,W2,W3"])
def test_columns_named_like_times_do_not_make_a_table_wide(read, header):
    table = read(f"{header}\n1,5,9,4\n2,1,0,2\n3,1,2,3\n")
    assert (list(table.index), list(table)) == ([1, 2, 3], header.split(",")[1:])


def test_a_long_table_gives_a_column_for_each_series(read):
    options = {"where": {"country": "Austria"}, "series": "indicator"}
    table = read(LONG, columns=["weekly_count"], **options)
    assert_table(table, "2019-12-30", "7D", {"cases": [10, 20], "deaths": [1, 2]})
    assert table.attrs["period"] == "week"
    assert list(read(LONG, **options)["deaths weekly_count"]) == [1, 2]
    by_place = read(LONG, where={"indicator": "cases"}, series="country", columns=["weekly_count"])
    assert_table(by_place, "2019-12-30", "7D", {"Austria": [10, 20], "Malta": [3, np.nan]})


def test_where_takes_lists_and_numbers(read):
    content = "IdLandkreis,date,cases\n01001,2021-03-13,1\n01002,2021-03-13,20\n01003,2021-03-13,300\n"
    assert list(read(content, where={"IdLandkreis": [1001, "01003"]}, duplicates="sum")["cases"]) == [301]
    with pytest.raises(InputError, match=r"where=\{'IdLandkreis': '01001'\}"):
        read(content)


@pytest.mark.parametrize(
    "content", ["day,age,n\n1,00+,9\n1,0-4,4\n1,5+,5\n", "age,2021-W01,2021-W02\nAll,9,9\n0-4,4,4\n"]
)
def test_adding_a_total_to_its_parts_is_warned_of(read, content):
    with pytest.warns(EpictrlWarning, match="same cases twice"):
        read(content, duplicates="sum")


def test_names_under_groups_of_columns(read):
    table = read("date,North,,South,\n,cases,deaths,cases,deaths\n2021-03-13,1,2,3,4\n2021-03-14,5,6,7,8\n")
    assert table.iloc[0].to_dict() == {"North cases": 1, "North deaths": 2, "South cases": 3, "South deaths": 4}


PUBLISHED = {
    "CDC FluView": (
        "PERCENTAGE OF VISITS\nREGION TYPE,REGION,YEAR,WEEK,% WEIGHTED ILI,AGE 0-4,ILITOTAL\n"
        "States,Ohio,2021,40,X,X,5\nStates,Utah,2021,40,X,X,X\nStates,Ohio,2021,41,X,X,7\n",
        {"where": {"region": "Ohio"}},
        ("ILITOTAL", "2021-10-03", "7D", "us"),
    ),
    "WHO FluNet": (
        "COUNTRY_CODE,ISO_WEEKSTARTDATE,ISO_YEAR,ISO_WEEK,MMWR_WEEKSTARTDATE,MMWR_YEAR,MMWR_WEEK,INF_ALL,ISOYW\n"
        "KEN,2021-01-04,2021,1,2021-01-03,2021,1,7,202101\nKEN,2020-12-28,2020,53,2020-12-27,2020,53,5,202053\n",
        {},
        ("INF_ALL", "2020-12-28", "7D", "iso"),
    ),
    "ECDC daily": (
        "dateRep,day,month,year,cases,geoId\n14/12/2020,14,12,2020,7,NA\n13/12/2020,13,12,2020,5,NA\n",
        {"where": {"geoId": "NA"}},
        ("cases", "2020-12-13", "D", None),
    ),
    "RKI weekly": (
        "Meldewoche,Region,Region_Id,Altersgruppe,Fallzahl,Inzidenz\n"
        "2020-W53,Bayern,09,00+,5,0.04\n2020-W53,Bayern,09,00-14,1,NA\n2021-W01,Bayern,09,00+,7,0.05\n",
        {"where": {"Region_Id": 9, "Altersgruppe": "00+"}},
        ("Fallzahl", "2020-12-28", "7D", "iso"),
    ),
    "UKHSA": (
        "geography,metric,year,month,epiweek,date,metric_value,in_reporting_delay_period\n"
        "England,cases,2023,3,10,2023-03-06,5.0,False\nEngland,cases,2023,3,11,2023-03-13,7.0,False\n",
        {},
        ("metric_value", "2023-03-06", "7D", "iso"),
    ),
    "Our World in Data": (
        "Entity,Code,Day,Weekly cases\nChad,TCD,2021-03-13,5\nChad,TCD,2021-03-14,7\nWorld,OWID_WRL,2021-03-13,90\n",
        {"where": {"Entity": "Chad"}},
        ("Weekly cases", "2021-03-13", "D", None),
    ),
}


@pytest.mark.parametrize(("content", "options", "expected"), PUBLISHED.values(), ids=PUBLISHED)
def test_the_layouts_of_agencies(read, content, options, expected):
    column, first, step, weeks = expected
    table = read(content, **options)
    assert_table(table[[column]], first, step, {column: [5, 7]})
    assert table.attrs.get("weeks") == weeks


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (WIDE, {"time": "Lat"}, "dates run along line 1"),
        (WIDE, {"where": {"Country/Region": "Itly"}}, "Did you mean 'Italy'"),
        (WIDE, {"where": {"Country/Region": ["Italy", "Peru"]}}, "Unknown value 'Peru'"),
        (WIDE, {"series": "Country/Region"}, "lines 3 and 4.*'China'.*duplicates='sum'"),
        (WIDE.replace("130", "13O"), {}, "line 3: '13O'"),
        (WIDE.replace('"', ""), {"where": {"Country/Region": "Italy"}}, "line 5 has 7 cells"),
        ("place,3/12/20,3/13/20,3/41/20\nA,1,2,3\n", {}, "'3/41/20' is not a date"),
        ("place,3/12/20,3/13/20,3/13/20\nA,1,2,3\n", {}, "line 1 has 2020-03-13 twice"),
        (LONG, {"where": {"country": "Austria"}}, "series='indicator'"),
        (LONG, {"series": "indicator"}, "lines 2 and 6.*where={'country': 'Austria'}"),
        (
            LONG,
            {"where": {"country": "Malta", "indicator": "deaths"}},
            "'deaths' in column 'indicator' where 'country'",
        ),
        (LONG + 'Peru,1,"cases,3\n', {"where": {"country": "Malta"}}, "line 7 opens a quotation mark"),
    ],
)
def test_what_is_refused(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(("note", "lines"), [('"one, ""quoted"""', 1), ('"two\n9,A,lines"', 2)])
def test_where_in_a_large_file(read, note, lines):
    filler = "".join(f"{day},B,1,{note}\n" for day in range(60_000))
    content = f"Title\n\nday,place,cases,note\n1,A,5,\n{filler}2, a ,6\n"
    assert read(content, where={"place": "A"})["cases"].to_dict() == {1: 5, 2: 6}
    for last, fault in [("3,A,oops,", ": 'oops'"), ("3,B,A,7,x1", " has 5 cells"), ('3,"B,7,', " opens a quotation")]:
        with pytest.raises(InputError, match=f"line {60_000 * lines + 6}{fault}"):
            read(content + last, where={"place": "A"})


def test_the_options_are_keys_of_a_study_file(tmp_path):
    rows = "".join(
        f"{week},{kind},{count}\n" for week, count in [(52, 100), (53, 50), (1, 25)] for kind in ("ill", "x1")
    )
    (tmp_path / "cases.csv").write_text("week,kind,count\n" + rows)
    (tmp_path / "study.toml").write_text("""
        plant = { flows = ["I -> R: gamma*I"], params = { gamma = 0.2 }, x0 = { I = 100, R = 0 } }
        simulation = { t_final = 5 }
        controllers.none = {}
        [fit]
        data = "cases.csv"
        observe = { I = "ill" }
        estimate = ["gamma"]
        likelihood = "poisson"
        read = { time = ["week"], series = "kind", period = "week", weeks = "us", year = 2014, dates = true }
    """)
    assert pd.Timestamp("2014-12-21") <= ec.load_study(tmp_path / "study.toml").fit.t0 <= pd.Timestamp("2014-12-28")
