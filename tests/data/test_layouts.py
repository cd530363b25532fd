"""Tables as agencies publish them: groups, units, weeks, times as headings, workbooks and encodings."""

import io
import re
import zipfile
from datetime import date, datetime

import openpyxl
import pandas as pd
import pytest

from tbopt import ProblemError
from tbopt.data.options import Reading
from tbopt.data.timeline import Clock
from tbopt.fitting.data import read_data

PLACES = "id,region,sex,date,cases\n" + "".join(
    f"{i},{region},{sex},2020-11-{day:02},{i}\n"
    for i, (day, region, sex) in enumerate(
        (day, region, sex) for day in (2, 9, 16) for region in ("North", "South Bay") for sex in "fm"
    )
)
JHU = (
    "Province/State,Country/Region,Lat,1/22/20,1/23/20,1/24/20,Total\n"
    ",France,46.2,1,2,3,6\nReunion,France,-21.1,4,5,6,15\n,Chad,15.4,7,,9,16\n"
)


@pytest.fixture
def read(tmp_path):
    def read(content, time, column="cases", unit="day", origin=None, counts=None, **options):
        if isinstance(content, str | bytes):
            (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
            content = tmp_path / "data"
        return read_data(
            content, time, [column], Clock(unit, origin, counts, None), Reading.checked(**options)
        )

    return read


def table(name, *stamps):
    return f"{name};cases\n" + "".join(f"{stamp};{i + 1}\n" for i, stamp in enumerate(stamps))


def seen(data):
    return data.timeline.time.tolist(), data.values[:, 0].tolist()


def test_where_chooses_a_group(read):
    data = read(PLACES, "date", where={"Region": ["south bay"], "sex": ["m"]})
    assert (*seen(data), data.warnings) == ([0, 7, 14], [3, 7, 11], ())
    assert seen(read(PLACES, "date", where={"id": ["0.0", "4"]})) == ([0, 7], [0, 4])


def test_without_where_the_warning_names_what_separates_the_rows(read):
    (warning,) = read(PLACES, "date").warnings
    assert "'region' ('North', 'South Bay')" in warning
    assert warning.endswith("--where region=North --where sex=f.")
    assert (
        "--time year,week" in read("year,week,cases\n2020,1,5\n2021,1,6\n", "week", unit="week").warnings[0]
    )
    assert "differ in" not in read("t,cases,deaths\n0,1,5\n0,2,6\n1,3,7\n1,4,8\n", "t").warnings[0]


def test_a_slip_in_a_label_or_a_time_drops_no_row_in_silence(read):
    rows = "".join(f"{place},{day},1\n" for day in range(4) for place in ("North", "North East"))
    assert read("region,t,cases\n" + rows, "t", where={"region": ["North"]}).warnings == ()
    for slip in ("North.", "Nroth"):
        data = read(f"region,t,cases\n{rows}{slip},4,1\n", "t", where={"region": ["North"]})
        assert f"row 10, column 'region': '{slip}' is not 'North'" in data.warnings[0]
    with pytest.raises(ProblemError, match="row 2, column 't'"):
        read(table("t", "#DIV/0!", 1, 2), "t")


def test_a_label_that_heads_its_block(read):
    blocks = "region,year,week,cases\nA,2020,53,1\n,2021,1,2\n,,2,3\nB,,3,4\n,,4,5\n,,5,6\n"
    data = read(blocks.replace("B,,", "B,2022,"), "year,week", where={"region": ["A"]})
    assert seen(data) == ([0, 7, 14], [1, 2, 3])
    assert "repeat the label above" in data.warnings[0]


@pytest.mark.parametrize(
    ("name", "stamps", "unit", "times"),
    [
        ("week", (1, 2, 4), "day", [0, 7, 21]),
        ("Semana epidemiológica", (1, 2), "day", [0, 7]),
        ("dayOfYear", (10, 24), "weeks", [0, 2]),
        ("time (h)", (0, 36), "day", [0, 1.5]),
        ("month", (1, 7), "year", [0, 0.5]),
        ("years since start", (0, 2), "month", [0, 24]),
        ("period", ("Week 1", "Week 3"), "day", [0, 14]),
        ("week", (51, 52, 1, 2), "day", [0, 7, 14, 21]),
        ("week", (2, 1, 53, 52), "week", [0, 1, 2, 3]),
    ],
)
def test_numbers_in_the_unit_that_their_column_states(read, name, stamps, unit, times):
    data = read(table(name, *stamps), name, unit=unit)
    assert data.timeline.time == pytest.approx(times)
    assert data.warnings


def test_the_origin_is_in_the_columns_unit_and_conversion_can_be_refused(read):
    line = read(table("week", 3, 4), "week", origin="1", counts="starting").timeline
    assert (line.origin, line.time.tolist(), line.end.tolist()) == (1, [14, 21], [21, 28])
    data = read(table("week", 3, 4), "week", dates="numbers")
    assert (data.timeline.time.tolist(), data.warnings) == ([0, 1], ())
    assert read(table("week", 44137, 44144), "week").timeline.origin == "2020-11-02"
    assert seen(read(table("week", 3, 1, 2), "week", unit="week")) == ([0, 1, 2], [2, 3, 1])


@pytest.mark.parametrize(
    "form",
    [
        *(
            "{y}-W{w:02}",
            "{y}W{w}",
            "W{w}/{y}",
            "{y}-{w:02}",
            "{y}/{w}",
            "{w}/{y}",
            "{y}{w:02}",
            "{y}.{w:02}",
        ),
        *("{y}_{w:02}", "{y}wk{w}", "{y}-S{w:02}", "Week {w}, {y}", "{y} week {w}", "KW {w}/{y}"),
        *("{y}年第{w}週", "{y}-W{w:02}-1"),
    ],
)
def test_spellings_of_weeks(read, form):
    stamps = [form.format(y=y, w=w) for y, w in ((2020, 53), (2021, 1), (2021, 10))]
    line = read(table("week", *stamps), "week").timeline
    assert (line.origin, line.time.tolist()) == (str(date.fromisocalendar(2020, 53, 1)), [0, 7, 70])


@pytest.mark.parametrize(
    ("name", "stamps", "options", "origin", "gap", "warned"),
    [
        ("week", (201453, 201501), {}, "2014-12-28", 7, False),
        ("epiweek", (201553, 201601), {}, "2015-12-28", 7, False),
        ("MMWR week", (201452, 201501), {}, "2014-12-21", 14, False),
        ("week", (201452, 201501), {}, "2014-12-22", 7, True),
        ("week", (201552, 201601, 201602), {}, "2015-12-27", 7, True),
        ("period", ("2024-01", "2024-02"), {"dates": "cdc-weeks"}, "2023-12-31", 7, False),
        ("period", ("2024-12", "2024-13"), {}, "2024-03-18", 7, False),
        ("period", ("2024-01", "2024-02"), {}, "2024-01-01", 31, False),
        ("week", ("2020-21", "2020-22"), {"origin": "2020-20"}, "2020-05-11", 7, False),
    ],
)
def test_the_calendar_of_weeks(read, name, stamps, options, origin, gap, warned):
    data = read(table(name, *stamps), name, **options)
    time = data.timeline.time
    assert (data.timeline.origin, time[1] - time[0], bool(data.warnings)) == (origin, gap, warned)


@pytest.mark.parametrize(
    ("content", "time", "gap"),
    [
        ("year,week,cases\n2020,53,1\n2021,1,2\n2021,Total,3\n", "year,week", 7),
        ("year,week,cases\n2020,W53,1\n2021,W01,2\n", ["week", "year"], 7),
        ("year,month,cases\n2020,2,1\n,3,2\n", "year, month", 29),
        ("year,month,cases\n2020,Dec,1\n2021,Jan,2\n", "year,month", 31),
        ("year,week,cases\n2020.0,5.3E+01,1\n2021.0,1.0,2\n", "year,week", 7),
        ("year,quarter,cases\n2020,4,1\n2021,1,2\n", "year,quarter", 92),
        ("year,day,cases\n2020,366,1\n2021,2,2\n", "year,day", 2),
        ("day,month,year,cases\n1,2,2021,1\n2,3,2021,2\n", "day,month,year", 29),
        ("date,hour,cases\n2020-01-01,06:00,1\n2020-01-01,18:00,2\n", "date,hour", 0.5),
        ('"year,week",cases\n2020-53,1\n2021-01,2\n', "year,week", 7),
    ],
)
def test_joined_columns(read, content, time, gap):
    assert seen(read(content, time)) == ([0, gap], [1, 2])


@pytest.mark.parametrize(
    ("content", "time", "options", "times"),
    [
        (JHU, None, {"column": "france", "where": {"Province/State": [""]}}, [0, 1, 2]),
        ("Cases by region\n\nregion;2020-W52;2020-W53;2021-W01\ncases;1;2;3\n", None, {}, [0, 7, 14]),
        ("week,1,2,3\ncases,1,2,3\ndeaths,0,0,1\n", "week", {}, [0, 7, 14]),
        ("region,Week 1,Week 2,Week 3\ncases,1,2,3\n", None, {}, [0, 7, 14]),
        ("name,code,2014,2015,2016\nChad,cases,1,2,3\n", None, {"unit": "year"}, [0, 1, 2]),
        ("year,2020,2020,2021\nweek,52,53,1\ncases,1,2,3\n", None, {}, [0, 7, 14]),
        ("year,2020,,2021\nweek,52,53,1\ncases,1,2,3\n", "year,week", {}, [0, 7, 14]),
        (pd.DataFrame([[1, 2, 3]], ["cases"], pd.date_range("2020", periods=3)), None, {}, [0, 1, 2]),
    ],
)
def test_times_as_headings(read, content, time, options, times):
    assert seen(read(content, time, **options)) == (times, [1, 2, 3])


@pytest.mark.parametrize(
    ("content", "time", "options", "message"),
    [
        (PLACES, "date", {"where": {"region": ["East"]}}, "no row has 'East' .* are: 'North', 'South Bay'"),
        (PLACES, "date", {"where": {"id": ["1"], "sex": ["f"]}}, "other conditions .* are: 'm'"),
        (PLACES, "date", {"where": {"regio": ["North"]}}, "Did you mean 'region'"),
        (PLACES, None, {"column": "North"}, "give --time .* date"),
        (JHU, None, {"column": "France"}, "rows 2 and 3 .* 'Province/State'"),
        (JHU, None, {"column": "Chat"}, "Did you mean 'Chad'"),
        (JHU, "date", {"column": "Chad"}, "leave out --time"),
        (
            JHU.replace(",9,", ",x,"),
            None,
            {"column": "Chad"},
            "row 4, column 6 .'Chad'.: 'x' is not a number",
        ),
        (JHU.replace("1/23", "1/33"), None, {"column": "Chad"}, "row 1, column 5 .* '1/33/20'"),
        (table("iso week", 201452, 201453), "iso week", {}, "row 3, .* --dates cdc-weeks"),
        (table("week", 201752, 201753), "week", {}, "row 3, .* not a week"),
        (table("week", 20209, 202010), "week", {}, "2020-W05"),
        ("year,n,cases\n2020,1,1\n", "year,n", {}, "a week, a month or a quarter"),
        ("a,b,cases\n1,1,1\n", "a,b", {}, "holds a year"),
    ],
)
def test_refusals_name_the_cause(read, content, time, options, message):
    with pytest.raises(ProblemError, match=message):
        read(content, time, **options)


def workbook(rows, *, results=(), calculated=False, hide=()):
    """With these stored results of its formulas. XlsxWriter stores 0, and asks for a calculation on load."""
    book, saved, changed, results = openpyxl.Workbook(), io.BytesIO(), io.BytesIO(), iter(results)
    for row in rows:
        book.active.append(row)
    for key in hide:
        (book.active.row_dimensions if isinstance(key, int) else book.active.column_dimensions)[
            key
        ].hidden = True
    book.calculation.fullCalcOnLoad = None if calculated else True
    book.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(changed, "w") as new:
        for name in old.namelist():
            text = old.read(name).decode()
            new.writestr(name, re.sub(r"</f><v ?(/>|></v>)", lambda _: f"</f><v>{next(results)}</v>", text))
    return changed.getvalue()


def test_formulas_that_were_never_calculated(read):
    rows = [["t", "cases"], [0, "=1-1"], [1, "=1+1"]]
    with pytest.raises(ProblemError, match="row 2, column 'cases': '=1-1' is a formula"):
        read(workbook(rows, results=(0, 0)), "t")
    with pytest.raises(ProblemError, match=r"row 3, column 't': '=A2\+1' is a formula"):
        read(workbook([["t", "cases"], [0, 1], ["=A2+1", "=B2"]], results=(0, 0)), "t")
    assert seen(read(workbook(rows, results=(0, 2)), "t")) == ([0, 1], [0, 2])
    assert "nothing but zeros" in read(workbook(rows, results=(0, 0), calculated=True), "t").warnings[0]


def test_hidden_rows_and_columns(read):
    data = read(workbook([["t", "cases"], [0, 1], [1, 2], [2, 3]], hide=[3]), "t")
    assert seen(data) == ([0, 1, 2], [1, 2, 3])
    assert re.search(r"rows are hidden .*: 3\.", data.warnings[0])
    wide = workbook([["place", datetime(2020, 1, 1), datetime(2020, 1, 2)], ["cases", 1, 2]], hide="C")
    assert re.search(r"columns are hidden .*: 3\.", read(wide, None).warnings[0])


@pytest.mark.parametrize(
    ("header", "time", "column", "given"),
    [
        ("日付,感染者数①", "日付", "感染者数①", None),
        ("date,cases", "date", "cases", None),
        ("日付,①", "日付", "①", "shift_jis"),
    ],
)
def test_the_advice_on_shift_jis_works(read, header, time, column, given):
    content = f"{header}\n2020年11月2日,1\n2020年11月9日(月),2\n".encode("cp932")
    with pytest.raises(ProblemError, match="give --encoding cp932"):
        read(content, time, column, encoding=given)
    assert seen(read(content, time, column, encoding="cp932")) == ([0, 7], [1, 2])
    with pytest.raises(ProblemError, match="cp932 for Japanese"):
        read(content, "day")
