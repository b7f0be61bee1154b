"""Weeks, months and dates in the forms that could be taken for something else."""

import pandas as pd
import pytest

from epictrl.errors import EpictrlWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::epictrl.errors.EpictrlWarning")

ISO, US, MONTH = {"period": "week", "weeks": "iso"}, {"period": "week", "weeks": "us"}, {"period": "month"}


def table_of(header, times):
    """The counts are 0, 1, 2... in the file's order, so a row that moves is seen."""
    return f"{header},cases\n" + "".join(f"{time},{count}\n" for count, time in enumerate(times.split("|")))


def assert_rows(table, first, attrs):
    step = {"week": "7D", "month": "MS"}.get(attrs.get("period"), "D")
    assert list(table.index) == list(pd.date_range(first, periods=len(table), freq=step))
    assert list(table["cases"]) == list(range(len(table)))
    assert table.attrs == {"falls": {}, **attrs}


TEN = "|".join(f"2020-{number:02}" for number in range(1, 11))
CLEAR = [
    ("year_week", TEN, "2019-12-30", ISO),
    ("week", TEN, "2019-12-30", ISO),
    ("month", TEN, "2020-01-01", MONTH),
    ("period", "2020-12|2020-13|2020-14", "2020-03-16", ISO),
    ("period", "2020-11|2020-12|2021-01", "2020-11-01", MONTH),
    ("week", "2020.8|2020.9|2020.10", "2020-02-17", ISO),
    ("week", "2020.8|2020.9|2020.1|2020.11", "2020-02-17", ISO),
    ("week", "2020.09|2020.1", "2020-02-24", ISO),
    ("week", "2020.1|2020.2|2020.3", "2019-12-30", ISO),
    ("month", "2020.11|2020.12|2021.1", "2020-11-01", MONTH),
    ("week", "2020-W52|2020-W53|2021-W01", "2020-12-21", ISO),
    ("week", "202052|202053|202101", "2020-12-21", ISO),
    ("yearweek", "202052.0|202053.0|202101.0", "2020-12-21", ISO),
    ("Meldewoche", "2020_52|2020_53|2021_1", "2020-12-21", ISO),
    ("Woche", "52/2020|53/2020|1/2021", "2020-12-21", ISO),
    ("KW", "52.2020|53.2020|1.2021", "2020-12-21", ISO),
    ("when", "KW 52 2020|KW 53 2020|KW 1 2021", "2020-12-21", ISO),
    ("semaine", "2020-S52|2020-S53|2021-S01", "2020-12-21", ISO),
    ("year,week", "2020,52|2020,53|2021,1", "2020-12-21", ISO),
    ("year,week", "2020,52|,53|2021,1|,2", "2020-12-21", ISO),
    ("year,week", "2020,Week 52|2020,Week 53|2021,Week 1", "2020-12-21", ISO),
    ("ISO_YEAR,ISO_WEEK", "2020,52|2020,53|2021,1", "2020-12-21", ISO),
    ("Meldejahr,Meldewoche", "2020,52|2020,53|2021,1", "2020-12-21", ISO),
    ("Year of onset,Week of onset", "2020,52|2020,53|2021,1", "2020-12-21", ISO),
    ("year,onset week", "2020,51|2020,52|2020,53|2021,1", "2020-12-14", ISO),
    ("season,year,week", "2019/20,2020,39|2020/21,2020,40", "2020-09-21", ISO),
    ("MMWR Year,MMWR Week", "2020,52|2020,53|2021,1", "2020-12-20", US),
    ("Current MMWR Year,MMWR WEEK", "2021,52|2022,1", "2021-12-26", US),
    ("ISO_YEAR,ISO_WEEK,MMWR_YEAR,MMWR_WEEK", "2014,52,2014,52|2015,1,2014,53", "2014-12-22", ISO),
    ("YEAR,WEEK", "2014,53|2015,1", "2014-12-28", US),
    ("YEAR,WEEK", "2015,51|2015,52|2016,1", "2015-12-20", US),
    ("YEAR,WEEK", "2015,52|2015,53|2016,1", "2015-12-21", ISO),
    ("YEAR,WEEK", "2014,52|2015,1", "2014-12-22", ISO),
    ("epiweek", "201452|201453|201501", "2014-12-21", US),
    ("week_start", "2021-03-07|2021-03-14", "2021-03-07", US),
    ("week_start,week_end", "2021-03-08,2021-03-14|2021-03-15,2021-03-21", "2021-03-08", ISO),
    ("epiweek,date", "10,2021-03-08|11,2021-03-15", "2021-03-08", ISO),
    ("month", "2021-01-01|2021-02-01", "2021-01-01", MONTH),
    ("week", "2021-03-08/2021-03-14|2021-03-15/2021-03-21", "2021-03-08", ISO),
    ("when", "14.03.2021 - 20.03.2021|21.03.2021 - 27.03.2021", "2021-03-14", US),
    ("week", "20-52|20-53|21-01", "2020-12-21", ISO),
    ("week", "52.20|53.20|1.21", "2020-12-21", ISO),
    ("month", "11/20|12/20|01/21", "2020-11-01", MONTH),
    ("when", "Dec 2020|Jan 2021", "2020-12-01", MONTH),
    ("when", "Nov-20|Dec-20|Jan-21", "2020-11-01", MONTH),
    ("when", "2020M12|2021M01", "2020-12-01", MONTH),
    ("year,month", "2020,12|2021,1", "2020-12-01", MONTH),
    ("year,month", "2020,December|2021,January", "2020-12-01", MONTH),
    ("year,month,day", "2020,12,31|2021,1,1", "2020-12-31", {}),
    ("Jahr,Monat,Tag", "2020,Dez,30|,,31|2021,Jan,1", "2020-12-30", {}),
    ("year,day", "2020,365|2020,366|2021,1", "2020-12-30", {}),
    ("year,date", "2020,31 Dec|2021,1 Jan", "2020-12-31", {}),
    ("week,date", "10,2021-03-13|10,2021-03-14|11,2021-03-15", "2021-03-13", {}),
    ("exported,year,week", "2021-04-01,2020,53|2021-04-01,2021,1", "2020-12-28", ISO),
    ("date", "22/10/77|23/10/77", "1977-10-22", {}),
    ("Datum", "Sa. 13.03.2021|So. 14.03.2021", "2021-03-13", {}),
    ("date", "20210313.0|20210314.0", "2021-03-13", {}),
]


@pytest.mark.parametrize(("header", "times", "first", "attrs"), CLEAR)
def test_what_the_file_settles(read, header, times, first, attrs):
    assert_rows(read(table_of(header, times)), first, attrs)


ASKED = [
    ("date", TEN, "period=", {"period": "week"}, "2019-12-30", ISO),
    ("period", TEN, "period=", {"period": "month"}, "2020-01-01", MONTH),
    ("time", "2020.8|2020.9|2020.10", "period=", {"weeks": "us"}, "2020-02-16", US),
    ("time", "202001|202002", "period=", {"period": "month"}, "2020-01-01", MONTH),
    ("date", "201012|201013", "date_format='%y%m%d'", {"date_format": "%y%m%d"}, "2020-10-12", {}),
    ("month", "2020-12|2020-13", "no month 13.*period='week'", {"period": "week"}, "2020-03-16", ISO),
    ("ISO_YEAR,ISO_WEEK", "2014,52|2014,53", "line 3.*weeks='us'", {"weeks": "us"}, "2014-12-21", US),
    ("date", "30.03|31.03|01.04", "year=", {"year": 2020}, "2020-03-30", {}),
    ("Tag", "30.3|31.3|1.4", "year=", {"year": 2020}, "2020-03-30", {}),
    ("day", "28.03|29.03|30.03", "year=", {"year": 2020}, "2020-03-28", {}),
    ("date", "30.9|1.1|2.1", "year=", {"year": 2020}, "2020-09-30", {}),
    ("date", "30.12.|31.12.|01.01.", "year=", {"year": 2020}, "2020-12-30", {}),
    ("date", "2/28|2/29|3/1", "year=", {"year": 2020}, "2020-02-28", {}),
    ("date", "Mar-30|Mar-31|Apr-01", "year=", {"year": 2020}, "2020-03-30", {}),
    ("date", "03-30|03-31|04-01", "year=", {"year": 2020}, "2020-03-30", {}),
    ("Tag", '"30,03"|"31,03"|"1,04"', "year=", {"year": 2020}, "2020-03-30", {}),
    ("month,day", "3,30|3,31|4,1", "year=", {"year": 2020}, "2020-03-30", {}),
    ("date", "22/10/57|23/10/57", "1957 or 2057.*year=1957", {"year": 1957}, "1957-10-22", {}),
    ("date", "31/12/68|01/01/69", "year=1968", {"year": 1968}, "1968-12-31", {}),
    ("week", "52|1|2", "starts again.*year=", {"year": 2021}, "2021-12-27", ISO),
    ("week", "W52|W53|W01", "starts again.*year=", {"year": 2014}, "2014-12-21", US),
    ("month", "Nov|Dec|Jan", "year=", {"year": 2020}, "2020-11-01", MONTH),
    ("date", "31032020|1042020", "date_format='%d%m%Y'", {"date_format": "%d%m%Y"}, "2020-03-31", {}),
    ("date", "330|331|401", "date_format=", {"date_format": "%m%d", "year": 2020}, "2020-03-30", {}),
    ("y,w", "2020,53|2021,1", "time=", {"time": ["y", "w"], "period": "week"}, "2020-12-28", ISO),
    ("y,m,d", "2020,12,31|2021,1,1", "time=", {"time": ["y", "m", "d"]}, "2020-12-31", {}),
]


@pytest.mark.parametrize(("header", "times", "question", "answer", "first", "attrs"), ASKED)
def test_a_question_names_the_option_that_answers_it(read, header, times, question, answer, first, attrs):
    with pytest.raises(InputError, match=question):
        read(table_of(header, times))
    assert_rows(read(table_of(header, times), **answer), first, attrs)


@pytest.mark.parametrize(
    ("header", "times", "options", "first", "attrs"),
    [
        ("YEAR,WEEK", "2021,1|2021,2", {"weeks": "us"}, "2021-01-03", US),
        ("ISO_YEAR,ISO_WEEK,MMWR_YEAR,MMWR_WEEK", "2015,1,2014,53|2015,2,2015,1", {"weeks": "us"}, "2014-12-28", US),
        ("Week Ending Date", "2021-03-13|2021-03-20", {"period": "week"}, "2021-03-07", US),
        ("date", "2021-03-13|2021-03-20", {"weeks": "us"}, "2021-03-07", US),
        ("date", "2021-03-10|2021-03-17", {"period": "week"}, "2021-03-10", {"period": "week"}),
        ("date", "2021-01-31|2021-02-28", {"period": "month"}, "2021-01-01", MONTH),
        ("date", "2021-03-13|2021-03-14", {"period": "day"}, "2021-03-13", {"period": "day"}),
        ("date", "2021-01|2021-02", {"date_format": "%Y-%m"}, "2021-01-01", MONTH),
        ("date", "2020w53|2021w01", {"date_format": "%Gw%V"}, "2020-12-28", ISO),
        ("date", "2021-01|2021-02", {"date_format": "%Y-%U"}, "2021-01-03", US),
        ("date", "22/10/18|23/10/18", {"year": 1918}, "1918-10-22", {}),
        ("date", "22/10/57|23/10/57", {"year": 2057}, "2057-10-22", {}),
        ("week", "1|2", {"year": 2020}, "2019-12-30", ISO),
    ],
)
def test_what_the_user_says_holds(read, header, times, options, first, attrs):
    assert_rows(read(table_of(header, times), **options), first, attrs)


def test_rows_without_years_may_run_backwards(read):
    table = read(table_of("date", "02.01|01.01|31.12"), year=2020)
    assert table["cases"].to_dict() == dict(zip(pd.date_range("2020-12-31", periods=3), [2, 1, 0], strict=True))


@pytest.mark.parametrize(
    ("header", "times", "options", "expected"),
    [
        ("week", "1|2|3", {}, [1, 2, 3]),
        ("when", "Day 1|Day 2|Day 3", {}, [1, 2, 3]),
        ("t", "1.5|2.5|3.5", {}, [1.5, 2.5, 3.5]),
        ("time", "1.01|1.02|1.03", {}, [1.01, 1.02, 1.03]),
        ("year", "2020.25|2020.5|2020.75", {}, [2020.25, 2020.5, 2020.75]),
        ("year", "2020.1|2020.2|2020.3", {}, [2020.1, 2020.2, 2020.3]),
        ("week,cases_7_day", "1,5|2,9|3,14", {}, [1, 2, 3]),
        ("days since 100 cases", "0|1|2", {}, [0, 1, 2]),
        ("week", "1.25|2.25|3.25", {}, [1.25, 2.25, 3.25]),
        ("week,day", "2,8|1,1|1,2", {}, [1, 2, 8]),
        ("day of week,week", "1,1|1,2", {}, [1, 2]),
        ("day", "28.03|29.03", {"dates": False}, [28.03, 29.03]),
    ],
)
def test_plain_numbers_stay_numbers(read, header, times, options, expected):
    table = read(table_of(header, times), **options)
    assert list(table.index) == expected
    assert "period" not in table.attrs


def test_sundays_that_could_begin_or_end_their_weeks_are_warned_of(read):
    content = table_of("Week", "2021-03-07|2021-03-14")
    with pytest.warns(EpictrlWarning, match="weeks='us'.*weeks='iso'"):
        assert "period" not in read(content).attrs
    assert_rows(read(content, weeks="us"), "2021-03-07", US)
    assert_rows(read(content, weeks="iso"), "2021-03-01", ISO)


def test_a_total_below_years_and_weeks_is_left_out(read):
    assert_rows(read(table_of("year,week", "2020,53|2021,1|Total,54")), "2020-12-28", ISO)


def test_times_of_day_in_a_column_of_their_own(read):
    assert list(read(table_of("date,time", "2021-03-13,06:00|2021-03-13,18:00")).index.hour) == [6, 18]


def test_epiweeks_that_could_be_either_are_warned_of(read):
    with pytest.warns(EpictrlWarning, match="weeks='us'"):
        assert_rows(read(table_of("epiweek", "202110|202111")), "2021-03-08", ISO)


@pytest.mark.parametrize(
    ("header", "times", "options", "message"),
    [
        ("year,week", "2019,51|2019,52|2019,1|2020,2", {}, "line 4: week 1 of 2019 follows week 52"),
        ("year,week", "2021,52|2021,53", {}, "line 3: 2021 has no ISO week 53"),
        ("year,week", "2020,52|,53|,1", {}, "line 4 has no 'year'"),
        ("week", "50|51|2|3", {}, "starts again at 2 on line 4"),
        ("place,month", "A,1|A,5|A,9|B,1|B,5", {"year": 2020}, "line 5 may begin another year or another 'place'"),
        ("y,w", "2020,1|2020,2", {"time": ["y", "w"]}, "period="),
        ("week,day", "1,6|1,7|2,1", {}, "'day' counts within each 'week'"),
        ("year,biweek", "2020,26|2021,1", {"time": "biweek"}, "counts within each 'year'"),
        ("season,week", "2019-20,1|2019-20,2|2019-20,52", {}, "counts within each 'season'"),
        ("time", "330|331|401", {}, "may be a date"),
        ("week", "20208|20209", {}, "may be a date"),
        ("Meldedatum,Refdatum", "2021-03-13,2021-03-01|2021-03-14,2021-03-02", {}, "time="),
        ("report date,onset date", "2021-03-13,2021-03-01|2021-03-14,2021-03-02", {}, "time="),
        ("day", "30|31|1|2", {}, "starts again at 1 on line 4"),
        ("date", "2021-03-13|2021-03|2021-03-15", {}, "line 3.*not a date"),
        ("week", "2021-W01|2021-W02|2021-01-18", {}, "line 4.*not a week"),
        ("period", "2019/20|2020/21", {"time": "period"}, "season"),
        ("week", "2021-W01|2021-W02", {"period": "month"}, "is a week, not a month"),
        ("date", "2021-03-13|2021-03-14", {"period": "week"}, "line 3.*whole number of weeks"),
        ("date", "2021-03-13|2021-03-14", {"year": 2020}, "begins in 2021"),
        ("date", "28.02|29.02", {"year": 2021}, "not a day of 2021"),
        ("date", "30.03|30.11|30.04|30.03", {"year": 2021}, "not in order"),
        ("week", "1|2", {"weeks": "us"}, "year="),
        ("week", "1|2", {"weeks": "mmwr"}, "iso, us"),
        ("week", "1|2", {"weeks": "us", "period": "month"}, "Leave one out"),
        ("week", "1|2", {"year": 2020, "dates": False}, "Leave one out"),
    ],
)
def test_times_that_contradict_themselves_or_the_user_are_refused(read, header, times, options, message):
    with pytest.raises(InputError, match=message):
        read(table_of(header, times), **options)
