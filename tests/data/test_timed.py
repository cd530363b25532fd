"""Series, policies and data by period: their times are placed by the same rules."""

import pandas as pd
import pytest

import tbopt
from tbopt.data.options import Reading
from tbopt.data.timeline import Clock
from tbopt.fitting.data import read_data

AGES = '[strata]\nage = ["0-4", "5+"]'


@pytest.fixture
def series(tmp_path):
    def read(content, keys, head='time_unit = "week"\nhorizon = 20', name="rate"):
        (tmp_path / "table.csv").write_text(content, "utf-8")
        entry = f'[series]\n"{name}" = {{ file = "table.csv"{keys and ", "}{keys} }}'
        (tmp_path / "model.toml").write_text(
            f'{head}\n{entry}\n[states]\nx = 0\n[dynamics]\nx = "1"', "utf-8"
        )
        problem = tbopt.load(tmp_path / "model.toml")
        entries = [(list(s.times), list(s.values)) for s in problem.equations.series.values()]
        return *entries, " ".join(w for w in problem.warnings if "used" not in w)

    return read


def test_a_series_is_sorted_and_has_one_value_at_a_time(series):
    content = "Year;place;rate\n2030;a;0,5\n2028;a;NA\n2025;a;1,5\n"
    head = "start_time = 2025\nhorizon = 2030"
    values, warnings = series(content, 'time = "year"', head)
    assert values == ([2025, 2030], [1.5, 0.5]) and "lacks 1 of its values" in warnings
    with pytest.raises(tbopt.ProblemError, match=r"""'2030' comes twice.*where = \{ "place" = "a" \}"""):
        series(content + "2030;b;1\n", 'time = "year"', head)
    assert series(content + "2030;b;1\n", 'time = "year", where = { place = "b" }', head) == (
        ([2030], [1]),
        "",
    )


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("day,rate\n0,1\n70,2\n140,3\n", 'time = "day"'),
        ("time,rate\ndays,per week\n0,1\n70,2\n140,3\n", 'time = "time"'),
        ("what,day 0,day 70,day 140\nrate,1,2,3\n", ""),
        ("date,rate\n2024-01-01,1\n2024-03-11,2\n2024-05-20,3\n", 'time = "date"'),
        ("year,week,rate\n2024,1,1\n2024,11,2\n2024,21,3\n", 'time = "year,week"'),
    ],
)
def test_the_times_of_a_series_are_converted_to_the_unit_of_the_model_with_a_warning(series, content, keys):
    values, warnings = series(content, keys)
    assert values == (pytest.approx([0, 10, 20]), [1, 2, 3])
    assert "is converted" in warnings or "the key origin" in warnings


def test_origin_and_dates_settle_the_times_of_a_series(series):
    dated = "date,rate\n01/01/2024,1\n01/02/2024,2\n"
    keys = 'time = "date", dates = "day-first", origin = 2023-12-25'
    assert series(dated, keys) == ((pytest.approx([1, 38 / 7]), [1, 2]), "")
    assert series("day,rate\n0,1\n7,2\n", 'time = "day", dates = "numbers"') == (([0, 7], [1, 2]), "")
    yearly = 'time_unit = "year"\nstart_time = 2025\nhorizon = 2030'
    content = "date,rate\n2024-01-01,1\n2026-07-01,2\n"
    assert series(content, 'time = "date"', yearly) == (([2024, 2026.5], [1, 2]), "")


def test_a_series_wholly_outside_the_run_is_warned_of(series):
    content, head = "year,rate\n2000,1\n2010,2\n", 'time_unit = "year"\nhorizon = 20'
    assert "wholly outside the run from 0 to 20" in series(content, 'time = "year"', head)[1]
    assert series(content, 'time = "year", origin = 2005', head) == (([-5, 5], [1, 2]), "")


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("t,5 and over,00-04\n0,3,1\n9,4,2\n", 'time = "t"'),
        ("t,age group,b\n0,5+,3\n0,0-4,1\n9,0-4,2\n9,5+,4\n", 'time = "t"'),
        ("t,band,n\n0,5+,3\n0,<5,1\n9,<5,2\n9,5+,4\n", 'time = "t", column = "n", index = "band"'),
        ("age,week 0,week 9\n5+,3,4\n0 to 4,1,2\n", ""),
        ("band,week 0,week 9\n5+,3,4\n0 to 4,1,2\n", 'index = "band"'),
    ],
)
def test_each_entry_of_a_series_has_its_own_column_or_rows(series, content, keys):
    head = f'time_unit = "week"\nhorizon = 9\n{AGES}'
    assert series(content, keys, head, "b[age]") == (([0, 9], [1, 2]), ([0, 9], [3, 4]), "")


def test_an_entry_does_not_take_the_rows_of_another_in_silence(series):
    head, keys = f'time_unit = "week"\nhorizon = 9\n{AGES}', 'time = "t", column = "n"'
    assert "'0-9' is no label of age" in series("t,age,n\n0,0-9,1\n9,0-9,2\n", keys, head, "b[age]")[-1]
    with pytest.raises(tbopt.ProblemError, match=r"has no row for 5\+"):
        series("t,age,n\n0,0-4,1\n9,0-4,2\n", keys, head, "b[age]")


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"time": [0, 1, 2], "T": [5, 6, 7]}, {}),
        ({"day": [0, 7, 14]}, {}),
        ({"Time (days)": [0, 7, 14]}, {}),
        ({"date": ["2024-01-01", "2024-01-08", "2024-01-15"]}, {"origin": "2024-01-01"}),
        ({"week": [30, 31, 32]}, {"origin": 30}),
    ],
)
def test_the_times_of_a_policy_follow_the_same_rules(columns, options):
    model = {"time_unit": "week", "horizon": 2, "states": {"T": 0}, "dynamics": {"T": "v"}}
    problem = tbopt.Problem.from_dict(
        model | {"controls": {"v": {"bounds": [0, 1]}}, "outputs": {"n": "final(T)"}}
    )
    plans = pd.concat(
        [pd.DataFrame(columns | {"plan": name, "v": [0, top, 0]}) for name, top in (("a", 1), ("b", 0.5))]
    )
    run = tbopt.simulate(problem, policy=plans, where={"plan": "b"}, **options)
    assert run.outputs["n"] == pytest.approx(0.5)


def periods(frame, time, column, unit, counts="", origin=None, **options):
    data = read_data(
        pd.DataFrame(frame), time, [column], Clock(unit, origin, counts, None), Reading.checked(**options)
    )
    return data.timeline.start.tolist(), data.timeline.end.tolist(), data.values[:, 0].tolist(), data.warnings


@pytest.mark.parametrize("counts", ["", "ending"])
def test_a_period_that_ends_on_a_day_includes_it(counts):
    months = {"date": ["2024-01-31", "2024-02-29", "2024-03-31"], "n": [1, 2, 3]}
    *placed, warnings = periods(months, "date", "n", "day", counts, "2024-01-01")
    assert placed == [[0, 31, 60], [31, 60, 91], [1, 2, 3]]
    assert ["--counts ending" in warning for warning in warnings] == [True] * (not counts)
    weeks = {"date": ["2024-01-07", "2024-01-14"], "n": [1, 2]}
    assert periods(weeks, "date", "n", "week", "ending", "2024-01-01") == ([0, 1], [1, 2], [1, 2], ())


@pytest.mark.parametrize(
    ("word", "headings", "unit"),
    [
        ("months", [f"m_{month:02}" for month in range(1, 13)], "month"),
        ("months", pd.date_range("2020", periods=12, freq="MS").strftime("%B"), "month"),
        (
            "months",
            ["Ene", "Feb", "Mar", "Abr", "May", "Jun", "Jul", "Ago", "Sep", "Oct", "Nov", "Dic"],
            "month",
        ),
        ("quarters", ["q_1", "q_2", "Q3", "Quarter 4"], "quarter"),
        ("weeks", [f"w{week}" for week in range(1, 53)], "week"),
    ],
)
def test_a_column_for_each_period_and_a_row_for_each_year(word, headings, unit):
    count = len(headings)
    frame = {
        "iso3": ["BBB", "AAA", "AAA"],
        "year": [2021, 2022, 2021],
        "marker": [0, 0, 0],
        "report_1": [9] * 3,
    }
    frame |= {heading: [0, count + i, i] for i, heading in enumerate(headings)}
    start, end, values, _ = periods(frame, "year", word, unit, where={"iso3": "AAA"})
    assert start == values == list(range(2 * count)) and end == list(range(1, 2 * count + 1))
    assert "--where iso3=BBB" in " ".join(periods(frame, "year", word, unit)[3])
