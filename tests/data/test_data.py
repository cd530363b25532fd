"""Each way of writing a table gives the clean file's numbers, or a message that names the cell."""

from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tbopt import ProblemError
from tbopt.data import sheets
from tbopt.data.options import Reading
from tbopt.data.timeline import Clock
from tbopt.fitting.data import read_data

CLEAN = "year,cases\n2014,875\n2015,1002\n2016,1140\n"
CASES = [875, 1002, 1140]


@pytest.fixture
def read(tmp_path):
    def read(content, time="year", column="cases", unit="year", origin=None, counts=None, **options):
        if isinstance(content, str | bytes):
            (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
            content = tmp_path / "data.csv"
        return read_data(
            content, time, [column], Clock(unit, origin, counts, None), Reading.checked(**options)
        )

    return read


def dated(*stamps):
    return "year;cases\n" + "".join(f"{stamp};{i}\n" for i, stamp in enumerate(stamps))


def workbook(folder, **pages):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in pages.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(folder / "data.xlsx")
    return folder / "data.xlsx"


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be")),
        ("Année, région\n" + CLEAN).encode("cp1252"),
        *(CLEAN.replace(",", separator) for separator in ("\t", ";", " | ", "   ", ", ")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n\n", "\n,\n")),
        'year,cases\n2014,875\n2015,"1,002"\n2016,"1,140"\n',
        "year;cases\n2014;875\n2015;1.002\n2016;1.140\n",
        "year;cases\n2014;875\n2015;1,002\n2016;1,140\n",
        "year;cases\n2014;875,0\n2015;1.002,0\n2016;1\u202f140\n",
        "year,cases\n2014,8.75e2\n2015*,１００２\n2016.0,1'140\n",
        "year,cases\n2016,1140\n2015,1002\n2014,875\n",
        "year,cases\n2014/15,875\n2015/16,1002\n2016/17,1140\n",
        "year,cases\n2014-12-31,875\n2015-12-31,1002\n2016-12-31,1140\n",
        CLEAN.replace("year,cases", " YEAR , Cases\u00a0"),
        "Cases by year; Malang\nExported,2024\n\n" + CLEAN + "\nSource: a report, 2020\n",
        "sep=;\n" + CLEAN.replace(",", ";"),
        "```\n" + CLEAN + "```\n",
        "# " + CLEAN,
        CLEAN.replace("year,cases", "year,TB\n,cases"),
        CLEAN.replace("cases", 'cases\n,"per 100,000"'),
        CLEAN + "2017,n/a\n2018,\n2019\n",
    ],
)
def test_forms_of_one_table(read, content):
    data = read(content)
    assert (data.timeline.time.tolist(), data.values[:, 0].tolist(), data.warnings) == ([0, 1, 2], CASES, ())


@pytest.mark.parametrize(
    ("content", "values", "warning"),
    [
        (CLEAN + "Total,3017\n", CASES, "row 5 is a total"),
        ("no,year,cases\n1,2014,875\n2,2015,1002\nTotal,4029,1877\n", CASES[:2], "row 4 is a total"),
        (CLEAN + "2017,#DIV/0!\n", CASES, "row 5, column 'cases'"),
        (CLEAN + "2017,-999\n", [*CASES, -999], "missing value"),
        (CLEAN + "2016,7\n", [*CASES, 7], "rows 4 and 5 have the same time"),
        ("year,cases\n2014,12.5%\n", [0.125], "100% is 1"),
        ('year,cases\n2014,"7,915"\n', [7915], "--decimal comma"),
        ("year\tcases\n2014\t7.915\n", [7.915], "--decimal comma"),
    ],
)
def test_what_is_read_with_a_warning(read, content, values, warning):
    data = read(content)
    assert data.values[:, 0].tolist() == values
    assert warning in " ".join(data.warnings)


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("year,cases\n0,1000\n1,367.879\n2,135.335\n", [1000, 367.879, 135.335]),
        ("year;cases\n0;1,002\n1;12,5\n", [1.002, 12.5]),
        ("year;cases;rate\n0;1,002;0,5\n1;1,140;2\n", [1.002, 1.14]),
        ("year;cases;rate\n0;1.002;0,5\n1;1.140;2\n", [1002, 1140]),
        ('year,cases\n0,"12,34,567"\n1,−3\n', [1234567, -3]),
        ("sex,year,cases\nTotal,0,1\nTotal,1,2\n", [1, 2]),
        ("year,Cases,cases\n0,1,2\n", [2]),
    ],
)
def test_what_the_rest_of_the_table_settles(read, content, values):
    assert read(content).values[:, 0].tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "year;cases\n2014;7.915\n2015;7.525\n",
            "row 2, column 'cases': '7.915' is 7.915 .* 7915 .*--decimal",
        ),
        ("year;cases\n2014;7,915\n2015;7,525\n", "row 2, column 'cases': '7,915' .*--decimal"),
        (CLEAN.replace("1002", "1.002").replace("1140", "1.140"), "row 3, .*--decimal"),
        ("year;cases\n2014;1,5\n2015;2.5\n", "row 3, .* another decimal mark"),
        (CLEAN.replace("1002", "1,002"), "row 3 has 3 cells where the header has 2"),
        (CLEAN.replace("1002", "about 1002"), "row 3, column 'cases': 'about 1002' is not a number"),
        (CLEAN.replace("1002", "1002¹"), "row 3, .* is not a number"),
        (CLEAN.replace("1002", "1e999"), "row 3, .* too large"),
        (CLEAN.replace("2015", "2O15"), "row 3, column 'year': '2O15'"),
        (CLEAN.replace("2015", ""), "row 3, column 'year': the empty cell"),
        ('year,cases,note\n2014,1,"open\n2015,2,x\n', "row 2 opens a quotation mark"),
        ("year,cases,cases\n2014,1,2\n", "columns 2 and 3 .* '#2'"),
        (CLEAN.replace("cases", "case"), "no column 'cases'. Did you mean 'case'"),
        (dated("01/02/2024", "05/03/2024", "02/04/2024"), "row 2, .* --dates day-first"),
        (dated("2024-02-28", "2024-02-30"), "row 3, column 'year': '2024-02-30'"),
        (dated(201401, 201402), "a month, a week or a plain number"),
        ("year,cases\n", "no rows of data"),
        ("", "no data in it"),
        (b"PK\x03\x04 damaged", "not an XLSX workbook"),
        (b"\xd0\xcf\x11\xe0", "Save it as plain XLSX"),
    ],
)
def test_refusals_name_the_place(read, content, message):
    with pytest.raises(ProblemError, match=message):
        read(content)


def test_options_settle_each_doubt(read):
    assert read("year;cases\n2014;7.915\n", decimal="comma").values.item() == 7915
    assert read("year;cases\n2014;7.915\n", decimal="point").values.item() == 7.915
    unclear = dated("01/02/2023", "05/03/2023")
    assert read(unclear, unit="day", dates="day-first").timeline.time[1] == 32
    assert read(unclear, unit="day", dates="month-first").timeline.time[1] == 121
    assert read("year,cases,cases\n2014,1,2\n", column="#3").values.item() == 2
    assert read("2014,875\n2015,1002\n", time="#1", column="#2").values[:, 0].tolist() == CASES[:2]
    russian = CLEAN.replace("year", "год").encode("cp1251")
    with pytest.raises(ProblemError, match="--encoding"):
        read(russian, time="год")
    assert read(russian, time="год", encoding="cp1251").values[:, 0].tolist() == CASES


@pytest.mark.parametrize(
    ("stamps", "unit", "time"),
    [
        (("2024-01-31", "2024-03-01"), "days", 30),
        (("31/01/2024", "01/03/2024"), "day", 30),
        (("1/31/24", "3/1/24"), "week", 30 / 7),
        (("01.02.2024", "02.03.2024"), "day", 30),
        (("31 Jan 2024", "March 1st, 2024"), "year", 30 / 365.25),
        (("17 Agustus 2024", "1 décembre 2024"), "day", 106),
        ((20240131, 20240301), "day", 30),
        (("2024-03-09T00:00-05:00", "2024-03-11T00:00-04:00"), "day", 2),
        (("1/31/2024 6:00 AM", "1/31/2024 6:00 PM"), "hour", 12),
        (("2023-11", "2024-02"), "month", 3),
        (("Nov-23", "Feb-24"), "year", 0.25),
        (("2023Q4", "Q2 2024"), "year", 0.5),
        (("2020-W52", "2021-W01"), "week", 2),
        ((202312, 202402), "month", 2),
    ],
)
def test_dates_in_the_problems_unit(read, stamps, unit, time):
    assert read(dated(*stamps), unit=unit).timeline.time == pytest.approx([0, time])


def test_even_spacing_settles_day_and_month(read):
    data = read(dated("01/11/2023", "01/12/2023", "01/01/2024"), unit="month")
    assert data.timeline.time.tolist() == [0, 1, 2]
    assert "day-first" in data.warnings[0]


def test_years_and_units(read):
    kept = read(CLEAN, unit="week")
    assert kept.timeline.time.tolist() == [0, 1, 2]
    assert "--dates years" in kept.warnings[0]
    assert read(CLEAN, unit="week", dates="years").timeline.time == pytest.approx([0, 365 / 7, 730 / 7])
    assert read("date,cases\n41640,1\n42005,2\n", time="date").timeline.time.tolist() == [0, 1]
    with pytest.raises(ProblemError, match="--time-unit"):
        read(dated("2024-01-01"), unit="")


def test_origin(read):
    assert read(CLEAN, origin="2010").timeline.time.tolist() == [4, 5, 6]
    later = read(CLEAN, origin=2015)
    assert (later.values[:, 0].tolist(), later.warnings[0][-12:]) == (CASES[1:], "left out: 2.")
    monthly = dated("2024-01", "2024-02")
    assert read(monthly, unit="month", origin=2023).timeline.time.tolist() == [12, 13]
    assert read(monthly, unit="day", origin=date(2023, 12, 25)).timeline.time.tolist() == [7, 38]


def test_periods_follow_the_calendar_and_skip_absent_rows(read):
    months = read(dated("2024-01", "2024-02", "2024-04"), unit="day", counts="starting")
    assert (months.timeline.end - months.timeline.start).tolist() == [31, 29, 30]
    assert "further apart" in months.warnings[0]
    ending = read(dated("2024-01-31", "2024-02-29"), unit="day", counts="ending").timeline
    assert (ending.origin, ending.start.tolist(), ending.end.tolist()) == ("2024-01-01", [0, 31], [31, 60])
    assert read(dated(0, 2, 5), counts="starting").timeline.end.tolist() == [2, 5, 8]
    with pytest.raises(ProblemError, match="--period"):
        read(dated(2014), counts="starting")


def test_workbooks(read, tmp_path):
    rows = [
        ["Title"],
        [],
        [None, "Year", "Cases"],
        [None, date(2014, 7, 1), 875],
        [None, date(2015, 7, 1), "1,002"],
    ]
    data = read(workbook(tmp_path, notes=[["Read me"]], table=rows))
    assert (data.timeline.time.tolist(), data.values[:, 0].tolist()) == ([0, 1], CASES[:2])
    both = workbook(tmp_path, east=rows, west=[["year", "cases"], [2014, 3]])
    with pytest.raises(ProblemError, match=r"'east', 'west' .* --sheet"):
        read(both)
    assert read(both, sheet="West").values.item() == 3
    with pytest.raises(ProblemError, match="row 2, column 'cases': '=1\\+1' is a formula"):
        read(workbook(tmp_path, table=[["year", "cases"], [2014, "=1+1"]]))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([2014, 2015, 2016, 2017]),
        pd.period_range("2014", periods=4, freq="Y"),
        pd.date_range("2014", periods=4, freq="YS", tz="Asia/Jakarta"),
    ],
)
def test_data_frames(read, index):
    data = read(pd.DataFrame({"cases": pd.array([*CASES, None], "Int64")}, index.rename("year")))
    assert (data.timeline.time.tolist(), data.values[:, 0].tolist()) == ([0, 1, 2], CASES)


def test_limits_and_names(read, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "indonesia").mkdir()
    clock = Clock("year", None, None, None)
    notified, cumulative = read_data(
        "indonesia", "year", ["notified", "cumulative"], clock, Reading()
    ).values.T
    assert np.array_equal(np.cumsum(notified), cumulative)
    with pytest.raises(ProblemError, match="Did you mean 'malang'"):
        read_data("malan", "year", ["cases"], clock, Reading())
    monkeypatch.setattr(sheets, "MOST_ROWS", 3)
    with pytest.raises(ProblemError, match="limit of 3 rows"):
        read(CLEAN)
    monkeypatch.setattr(sheets, "MOST_UNPACKED_BYTES", 100)
    with pytest.raises(ProblemError, match="unpacks to more"):
        read(workbook(tmp_path, table=[["year"]]))
