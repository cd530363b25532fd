import csv
import io
import math
import zipfile

import numpy as np
import openpyxl
import pytest
from command_line import run

from tbopt.presentation import workbook
from tbopt.presentation.blocks import Numeral, Paragraph, Tabular
from tbopt.presentation.files import Columns

DECAY = """
horizon = 2
states.x = 1
dynamics.x = "-x"
outputs.area = "integral(x)"
"""


def sheets(content):
    book = openpyxl.load_workbook(io.BytesIO(content))
    return {sheet.title: [list(row) for row in sheet.values] for sheet in book}


def test_numbers_are_numbers_and_text_is_never_a_formula():
    texts = ["=1+1", "+a", "@b", "#N/A", "007"]
    numbers = [-1.5, np.int64(3), np.float64(1e-300), math.nan, np.True_]
    rows = [*zip(texts, numbers, strict=True), ("bell\a", -math.inf)]
    content = workbook.workbook_bytes([("t", Columns(["=head", "value"], rows))])
    first, second = zip(*sheets(content)["t"], strict=True)
    assert first == ("=head", *texts, r"bell\x07")
    assert second == ("value", -1.5, 3, 1e-300, None, True, "-inf")
    xml = zipfile.ZipFile(io.BytesIO(content)).read("xl/worksheets/sheet1.xml")
    assert b"<f>" not in xml and b't="e"' not in xml


def test_the_names_of_sheets_are_legal_and_distinct():
    wanted = ["a" * 40, "A" * 41, "'S[old]/I: *?\\'", "history", "[]", "x", "X"]
    names = list(sheets(workbook.workbook_bytes([(name, Columns(["t"], [])) for name in wanted])))
    assert names == ["a" * 31, "A" * 27 + " (2)", "S old I", "history (2)", "Table", "x", "X (2)"]


def test_a_table_too_large_for_a_sheet_goes_on_in_others(monkeypatch):
    monkeypatch.setattr(workbook, "_MOST_ROWS", 2)
    monkeypatch.setattr(workbook, "_MOST_COLUMNS", 2)
    parts = sheets(workbook.workbook_bytes([("t", Columns(list("tab"), [[0, 1, 2], [3, 4, 5]]))]))
    assert [row for _, row in parts.values()] == [[0, 1], [0, 2], [3, 4], [3, 5]]


def test_a_printed_table_has_all_its_digits_and_a_column_for_each_end_of_a_range():
    row = ["a", Numeral(1.23456, 2), (Numeral(1.0), " to ", Numeral(2.0)), Numeral(25.0, percent=True)]
    view = [Tabular("T", ["", "x", "range", "share"], [row]), Paragraph("=careful")]
    assert sheets(workbook.workbook_of({}, view)) == {
        "T": [[None, "x", "range, low", "range, high", "share"], ["a", 1.23456, 1, 2, 0.25]],
        "Notes": [["Notes"], ["=careful"]],
    }


def test_a_command_saves_its_tables_and_removes_only_a_workbook_that_nobody_edited(tmp_path):
    problem, book = tmp_path / "decay.toml", tmp_path / "simulation.xlsx"
    problem.write_text(DECAY)
    command = ["simulate", problem, "--out", tmp_path, "--figure-format", "none"]
    assert "Outputs" not in run(*command, "--xlsx", "--json").stdout
    tables = sheets(book.read_bytes())
    header, *rows = csv.reader((tmp_path / "simulation.csv").read_text().splitlines())
    assert tables["simulation"][0] == header
    np.testing.assert_allclose(tables["simulation"][1:], np.array(rows, float), rtol=1e-15)
    assert tables["Outputs of the run"][1] == ["area", pytest.approx(1 - math.exp(-2), rel=1e-8)]
    edited = openpyxl.load_workbook(book)
    run(*command)
    assert not book.exists()
    edited.save(book)
    run(*command)
    assert book.exists()
    assert "--out" in run("simulate", problem, "--xlsx", status=2).stderr
