"""Vectors, matrices and series from files, in the layouts that people and programs write."""

import openpyxl
import pytest

import tbopt

MATRIX = [1.5, 2, 3, 4, 5, 6, 7, 8, 9]


@pytest.fixture
def read(tmp_path):
    def values(content, key="c[age, age]", table="parameters", labels='["0-4", "5-64", "65+"]', keys=""):
        name = "table.csv" if isinstance(content, str) else "table.xlsx"
        if isinstance(content, str):
            (tmp_path / name).write_text(content, "utf-8")
        else:
            book = openpyxl.Workbook()
            for row in content:
                book.active.append(row)
            book.save(tmp_path / name)
        entry = f'[{table}]\n{key} = {{ file = "{name}"{keys} }}'
        (tmp_path / "model.toml").write_text(
            f'horizon = 1\n[strata]\nage = {labels}\n{entry}\n[states]\nx = 1\n[dynamics]\nx = "0"', "utf-8"
        )
        problem = tbopt.load(tmp_path / "model.toml")
        (tmp_path / name).unlink()
        assert tbopt.Problem.from_dict(problem.to_dict()) == problem
        return list(problem.parameters.values()) or problem.equations.series

    return values


@pytest.mark.parametrize(
    "content",
    [
        "1.5,2,3\n4,5,6\n7,8,9\n",
        ",0-4,5-64,65+\n0-4,1.5,2,3\n5-64,4,5,6\n65+,7,8,9\n",
        "age,65+,0–4,5-64\n5-64,6,4,5\n65+,9,7,8\n0-4,3,1.5,2\n",
        "65+,0-4,5-64\n9,7,8\n3,1.5,2\n6,4,5\n",
        "65+,9,7,8\n0-4,3,1.5,2\n5-64,6,4,5\n",
        '"","V1","V2","V3"\n"1",1.5,2,3\n"2",4,5,6\n"3",7,8,9\n',
        ",0,1,2\n0,1.5,2,3\n1,4,5,6\n2,7,8,9\n",
        "X0.4 X5.64 X65.\n0-4 1.5 2 3\n5-64 4 5 6\n65+ 7 8 9\n",
        "Contacts\n\n;0-4;5-64;65+;Total\n0-4;1,5;2;3;6,5\n5-64;4;5;6;15\n65+;7;8;9;24\nSource: us\n",
        "0-4,5-64,age,65+,note\n1.5,2,0-4,3,new\n4,5,5-64,6,old\n7,8,65+,9,old\n",
        "from,to,mean\n"
        + "".join(
            f"{a},{b},{MATRIX[3 * i + j]}\n"
            for j, b in enumerate(["0-4", "5-64", "65+"])
            for i, a in enumerate(["0-4", "5-64", "65+"])
        ),
        [
            ["Contacts"],
            [None, None, "5-64", "0-4", "65+"],
            [None, "0-4", 2, 1.5, 3],
            [None, "5-64", 5, 4, 6],
            [None, "65+", 8, 7, 9],
        ],
    ],
    ids=[
        "bare",
        "labelled",
        "shuffled",
        "above",
        "beside",
        "R",
        "pandas",
        "R table",
        "titled",
        "remarks",
        "long",
        "workbook",
    ],
)
def test_matrices(read, content):
    assert read(content) == MATRIX


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("10\n20\n30\n", ""),
        ("10,20,30\n", ""),
        ("people\n10\n20\n30\n", ""),
        ("65+,30\n0-4,10\n5-64,20\n", ""),
        ("age,number\n65+,30\n0-4,10\n5-64,20\nTotal,60\n", ""),
        ("65+,0-4,5-64\n30,10,20\n", ""),
        ("age,deaths,People\n0-4,1,10\n5-64,2,20\n65+,3,30\n", ""),
        ("age,2020,2024\n0-4,1,10\n5-64,2,20\n65+,3,30\n", ', column = "2024"'),
        (",x\n0,10\n1,20\n2,30\n", ""),
    ],
)
def test_vectors(read, content, keys):
    assert read(content, "people[age]", keys=keys) == [10, 20, 30]


def test_labels_that_are_numbers(read):
    assert read(",3,1,2\n2,6,4,5\n1,3,1.5,2\n3,9,7,8\n", labels="3") == MATRIX
    assert read("1,2,3\n4,5,6\n7,8,9\n", labels="3") == [1, *MATRIX[1:]]
    assert read("stage,rate\n3,30\n1,10\n2,20\n", "k[age]", labels="3") == [10, 20, 30]
    assert read("3\n1\n2\n", "k[age]", labels="3") == [3, 1, 2]


@pytest.mark.parametrize(
    ("content", "key", "words"),
    [
        ("1,2,3\n4,5,6\n", "c[age, age]", "2 rows and 3 columns, and 3 (age) by 3 (age) values are needed"),
        ("1,2,3\n4,5\n7,8,9\n", "c[age, age]", "row 2, column 3 ('c'): the empty cell is no value"),
        (
            ",0-4,5-64,old\n0-4,1,2,3\n5-64,4,5,6\n65+,7,8,9\n",
            "c[age, age]",
            "row 1: 'old' is not a label of age",
        ),
        ("a,1\nb,2\nc,3\n", "k[age]", "'a' is not a label of age"),
        ("0-4,1\n65+,3\n", "k[age]", "there is no row for 5-64"),
        ("0-4,1\n0-4,1\n5-64,2\n65+,3\n", "k[age]", "more than one row for 0-4"),
        ("age,a,b\n0-4,1,1\n5-64,2,2\n65+,3,3\n", "k[age]", 'Add column = "..." beside file, one of: a, b'),
        ("age,k\n0-4,1\n5-64,many\n65+,3\n", "k[age]", "row 3, column 'k': 'many' is not a number"),
        ("", "k[age]", "no numbers"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(read, content, key, words):
    with pytest.raises(tbopt.ProblemError) as refusal:
        read(content, key)
    assert words in str(refusal.value) and "table.csv" in str(refusal.value)


def test_series(read):
    content = "Year;rate;0-4;5-64;65+\n2030;0,5;1;2;3\n2028;NA;1;2;3\n2025;1,5;4;5;6\n"
    (births,) = read(content, "births", "series", keys=', time = "year", column = "rate"').values()
    assert (births.times, births.values) == ((2025, 2030), (1.5, 0.5))
    assert read(content, "b[age]", "series", keys=', time = "year"')["b[65+]"].values == (6, 3, 3)
    with pytest.raises(tbopt.ProblemError, match="'2030' comes twice"):
        read(content + "2030;1;1;1;1\n", "rate", "series", keys=', time = "year"')
