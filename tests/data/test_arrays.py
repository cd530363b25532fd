"""Vectors, matrices and series from files, in the layouts that people and programs write."""

import gzip
from itertools import product

import openpyxl
import pytest

import tbopt
from tbopt.data import sheets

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


def loaded(folder, content, entry, strata='age = ["0-4", "5-14", "15+"]'):
    (folder / "table.csv").write_text(content, "utf-8")
    text = f'horizon = 1\n[strata]\n{strata}\n[parameters]\n{entry}\n[states]\nx = 1\n[dynamics]\nx = "0"'
    (folder / "model.toml").write_text(text.replace("FILE", 'file = "table.csv"'), "utf-8")
    problem = tbopt.load(folder / "model.toml")
    return list(problem.parameters.values()), [w for w in problem.warnings if "table.csv" in w]


YES_NO = 'hiv = ["no", "yes"]\nvaccinated = ["no", "yes"]'


@pytest.mark.parametrize(
    "content",
    [
        "vaccinated,hiv,risk\nno,no,1\nno,yes,20\nyes,no,0.3\nyes,yes,6\n",
        "risk,Vaccinated?,HIV status\n1,no,no\n20,no,yes\n0.3,yes,no\n6,yes,yes\n",
        "jab,hiv,value\nno,no,1\n,yes,20\nyes,no,0.3\n,yes,6\n",
        "vaccinated,no,yes\nno,1,20\nyes,0.3,6\n",
        "hiv,no,yes\nno,1,0.3\nyes,20,6\n",
        "vaccinated\\hiv,yes,no\nno,20,1\nyes,6,0.3\n",
        "hiv,no,yes\nvaccinated,,\nno,1,20\nyes,0.3,6\n",
        "vaccinated,hiv,risk\n,,(ratio)\nno,no,1\nno,yes,20\nno,Total,21\nyes,no,0.3\nyes,yes,6\n",
    ],
)
def test_a_heading_that_names_a_stratum_decides_its_index(tmp_path, content):
    assert loaded(tmp_path, content, '"risk[hiv, vaccinated]" = { FILE }', YES_NO) == ([1, 0.3, 20, 6], [])


def test_columns_that_could_each_be_either_index_are_named_in_a_warning(tmp_path):
    content, entry = "a,b,risk\nno,no,1\nno,yes,20\nyes,no,0.3\nyes,yes,6\n", '"risk[hiv, vaccinated]" = '
    values, (warning,) = loaded(tmp_path, content, entry + "{ FILE }", YES_NO)
    assert values == [1, 20, 0.3, 6] and "the key index" in warning
    assert loaded(tmp_path, content, entry + '{ FILE, index = ["b", "a"] }', YES_NO) == ([1, 0.3, 20, 6], [])


def test_a_table_of_two_strata_may_be_either_way_round_and_one_of_three_wide(tmp_path):
    strata = 'age = ["0-4", "5+"]\nplace = ["north", "south", "isle"]\nsex = ["f", "m"]'
    content = ",0-4,5+\nsouth,2,5\nnorth,1,4\nisle,3,6\n"
    assert loaded(tmp_path, content, '"n[age, place]" = { FILE }', strata)[0] == [1, 2, 3, 4, 5, 6]
    content = "sex,place,5+,0-4\n" + "".join(
        f"{sex},{place},{7 + 2 * p + s},{1 + 2 * p + s}\n"
        for (s, sex), (p, place) in product(enumerate("fm"), enumerate(["north", "south", "isle"]))
    )
    assert loaded(tmp_path, content, '"n[age, place, sex]" = { FILE }', strata)[0] == list(range(1, 13))


def test_the_numbers_of_rows_are_neither_labels_nor_values(tmp_path):
    entry, stages = '"k[stage]" = { FILE }', "stage = 3"
    content = '"","stage","rate"\n"1",3,30\n"2",1,10\n"3",2,20\n'
    assert loaded(tmp_path, content, entry, stages) == ([10, 20, 30], [])
    assert loaded(tmp_path, "stage rate\n1 3 30\n2 1 10\n3 2 20\n", entry, stages) == ([10, 20, 30], [])
    with pytest.raises(tbopt.ProblemError, match="'5' is not a label of stage"):
        loaded(tmp_path, content.replace(",2,", ",5,"), entry, stages)
    with pytest.raises(tbopt.ProblemError, match="'few' is not a number"):
        loaded(tmp_path, ",age,n\n0,0-4,few\n1,5-14,some\n2,15+,many\n", '"k[age]" = { FILE }')


def test_position_is_used_only_where_there_are_no_labels(tmp_path):
    entry, ages = '"people[age]" = { FILE }', "age = [0, 20, 60]"
    with pytest.raises(tbopt.ProblemError, match="'65' is not a label of age"):
        loaded(tmp_path, "age,people\n65,200\n20,600\n0,250\n", entry, ages)
    values, (warning,) = loaded(tmp_path, "from,people\n65,200\n21,600\n1,250\n", entry, ages)
    assert values == [200, 600, 250] and "'from' is passed over" in warning


@pytest.mark.parametrize(
    "bands",
    [
        ("[0,5)", "[5,15)", "[15,Inf)"),
        ("00-04", "05-14", "15plus"),
        ("0 to 4", "5 to 14", "15 and over"),
        ("<5", "5–14 years", "≥15"),
        ("under 5", "Age 5-14", "15 years or older"),
        ("Y_LT5", "Y5T14", "Y_GE15"),
        ("age_0_4", "age_5_14", ">14"),
        ("X.0.5.", "X.5.15.", "X15."),
        ("[0,4]", "(4,14]", ">=15"),
    ],
)
def test_age_bands_match_in_their_usual_spellings(tmp_path, bands):
    young, middle, old = (f'"{band}"' for band in bands)
    for content in (f"band,n\n{old},3\n{young},1\n{middle},2\n", f"{old},{young},{middle}\n3,1,2\n"):
        assert loaded(tmp_path, content, '"n[age]" = { FILE }') == ([1, 2, 3], [])


@pytest.mark.parametrize("band", ["[5,10)", "5-15", "5-9", "5+"])
def test_another_band_is_no_label(tmp_path, band):
    with pytest.raises(tbopt.ProblemError, match="is not a label of age"):
        loaded(tmp_path, f'age,n\n0-4,1\n"{band}",2\n15+,3\n', '"n[age]" = { FILE }')


def pooled_contacts(first, second):
    """In the layout of Prem et al.: the contactor i meets 10 i + j + 1 people of age j, half at home."""
    ages = list(enumerate(["0 to 4", "5 to 14", "15+"]))
    lines = [f"iso3c,setting,location_contact,{first},{second},mean_number_of_contacts"]
    for country, (place, share), (j, b), (i, a) in product(
        ["BBB", "AAA"], [("home", 0.5), ("all", 1)], ages, ages
    ):
        pair = f"{a},{b}" if first == "age_contactor" else f"{b},{a}"
        lines.append(
            f"{country},overall,{place},{pair},{share * (10 * i + j + 1) * (1 + (country == 'BBB'))}"
        )
    return "\n".join(lines)


CONTACTS = [1, 2, 3, 11, 12, 13, 21, 22, 23]
IN_AAA = '"c[age, age]" = { FILE, where = { iso3c = "AAA", location_contact = "all" } }'


def test_where_chooses_a_matrix_among_many(tmp_path):
    content = pooled_contacts("age_contactor", "age_cotactee")
    assert loaded(tmp_path, content, IN_AAA) == (CONTACTS, [])
    with pytest.raises(tbopt.ProblemError, match=r'as with where = { "location_contact" = "home" }'):
        loaded(tmp_path, content, '"c[age, age]" = { FILE, where = { iso3c = "AAA" } }')
    values, (warning,) = loaded(tmp_path, pooled_contacts("age_cotactee", "age_contactor"), IN_AAA)
    assert values == CONTACTS and "'age_contactor' is taken as index 1" in warning


def test_a_scenario_may_choose_other_rows_of_the_same_file(tmp_path):
    scenario = '\n[scenarios.b.parameters]\n"c[age, age]" = { where = { iso3c = "BBB" } }'
    loaded(tmp_path, pooled_contacts("age_contactor", "age_cotactee"), IN_AAA + scenario)
    assert list(tbopt.load(tmp_path / "model.toml", scenario="b").parameters.values()) == [
        2 * c for c in CONTACTS
    ]


def test_a_file_beyond_the_limits_is_sifted_by_where_and_may_be_gzip(tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "MOST_ROWS", 12)
    content = pooled_contacts("age_contactor", "age_cotactee")
    (tmp_path / "table.csv.gz").write_bytes(gzip.compress(content.encode()))
    assert loaded(tmp_path, "", IN_AAA.replace("FILE", 'file = "table.csv.gz"')) == (CONTACTS, [])
    with pytest.raises(tbopt.ProblemError, match=r"no row has 'AAB' in column 'iso3c'.*'BBB', 'AAA'"):
        loaded(tmp_path, content, IN_AAA.replace("AAA", "AAB"))
    with pytest.raises(tbopt.ProblemError, match=r"beyond the limit of 12 rows.*the key where"):
        loaded(tmp_path, content, '"c[age, age]" = { FILE }')


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("Country,Reference date (as of 1 July),0-4,5-14,15+\nNorthland,2020,100,200,700\n", ""),
        (
            "United Nations\nFile POP/02,Estimates\nIndex,Region,Notes,Code,Year,0-4,5-14,15+\n"
            "1,AFRICA,,903,,…,…,…\n2,Northland,4,8,2019,1,2,7\n3,Northland,4,8,2020,100,200,700\n",
            ', where = { Region = "Northland", Year = 2020 }',
        ),
        (
            "LocID,Location,Time,MidPeriod,AgeGrp,AgeGrpStart,AgeGrpSpan,PopMale,PopTotal\n"
            "8,Northland,2019,2019.5,0-4,0,5,1,2\n8,Northland,2020,2020.5,0-4,0,5,50,100\n"
            "8,Northland,2020,2020.5,15+,15,-1,300,700\n8,Northland,2020,2020.5,5-14,5,10,99,200\n",
            ', column = "PopTotal", where = { Location = "Northland", Time = 2020 }',
        ),
        (
            "iso3,year,age_group,sex,best\nAAA,2023,0-4,a,100\nAAA,2023,5-14,a,200\nAAA,2023,0-14,a,300\n"
            "AAA,2023,15plus,a,700\nAAA,2023,all,a,1000\n",
            ', column = "best", where = { age_group = ["0-4", "5-14", "15+"] }',
        ),
        (",0\n0-4,100\n5-14,200\n15+,700\n", ""),
        ("age,people\nyears,persons\n0-4,100\n5-14,200\n15+,700\n", ""),
        ("0-4,5-14,15+\npersons,persons,persons\n100,200,700\n", ""),
        ("people\n100,0\n200,0\n700,0\n", ', decimal = "comma"'),
    ],
    ids=["one row", "UN wide", "UN long", "WHO", "pandas", "units", "units across", "commas"],
)
def test_populations_as_they_are_published(tmp_path, content, keys):
    assert loaded(tmp_path, content, f'"people[age]" = {{ FILE{keys} }}') == ([100, 200, 700], [])


def test_single_years_of_age_as_headings(tmp_path):
    content = "Country,Year,0,1,2,3+\nNorthland,2020,10,11,12,90\n"
    assert loaded(tmp_path, content, '"n[age]" = { FILE }', 'age = ["0", "1", "2", "3+"]')[0] == [
        10,
        11,
        12,
        90,
    ]


def test_points_between_semicolons_are_a_question(tmp_path):
    content = "age;people\n0-4;200.500\n5-14;600.250\n15+;950\n"
    with pytest.raises(tbopt.ProblemError, match='Give decimal = "point" or decimal = "comma"'):
        loaded(tmp_path, content, '"n[age]" = { FILE }')
    assert loaded(tmp_path, content, '"n[age]" = { FILE, decimal = "comma" }')[0] == [200500, 600250, 950]
    with pytest.raises(tbopt.ProblemError, match="row 2 has 3 cells where the header has 2"):
        loaded(tmp_path, "age,n\n0-4,1,5\n5-14,2,5\n15+,3,5\n", '"n[age]" = { FILE }')


@pytest.mark.parametrize(
    ("content", "keys", "words"),
    [
        (
            "age,year,n\n0-4,2020,NA\n5-14,2020,NA\n15+,2020,NA\n",
            ", where = { year = 2020 }",
            "'NA' is no value",
        ),
        ("NA\n1\n2\n3\n", "", "4 rows"),
        ("Country,0-4,5-14,15,16\nN,1,2,3,4\n", "", "'15' is not a label"),
        ("Country,0-4,5-14,15+,unknown\nN,1,2,3,4\n", "", "'unknown' is not a label"),
        (
            "age_group,risk,best\n0-14,all,3\n0-4,all,1\n5-14,all,2\n15+,all,7\n",
            "",
            "'0-14' is not a label.*key where",
        ),
    ],
)
def test_nothing_else_is_read_in_the_place_of_a_faulty_value_or_label(tmp_path, content, keys, words):
    with pytest.raises(tbopt.ProblemError, match=words):
        loaded(tmp_path, content, f'"p[age]" = {{ FILE{keys} }}')


def test_doubts_about_the_column_of_values_and_the_way_round_are_warned_of(tmp_path):
    _, (warning,) = loaded(tmp_path, "id,age,cost\n7,0-4,$1\n8,5-14,$2\n9,15+,$3\n", '"p[age]" = { FILE }')
    assert "'cost' holds no plain numbers" in warning
    content = "Age of contact,0-4,5-14,15+\n0-4,1,11,21\n5-14,2,12,22\n15+,3,13,23\n"
    values, (warning,) = loaded(tmp_path, content, '"c[age, age]" = { FILE }')
    assert values == CONTACTS and "taken as the second index" in warning
    content = "lower.age.limit,population\n15,700\n0,100\n5,200\n"
    assert loaded(tmp_path, content, '"p[age]" = { FILE, column = "population" }') == ([100, 200, 700], [])
