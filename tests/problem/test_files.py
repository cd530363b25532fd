"""Files as people save them."""

import codecs
import subprocess
import sys

import pytest

from tbopt.common import limits
from tbopt.errors import ProblemError
from tbopt.problem import load
from tbopt.text.files import read_text

UNICODE = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("encoding", UNICODE)
@pytest.mark.parametrize(("mark", "newline"), [("", "\n"), ("\ufeff", "\r\n"), ("", "\r")])
def test_every_unicode_form_gives_the_same_problem(sir, sir_text, tmp_path, encoding, mark, newline):
    label = '[labels]\nI = "Infectés 結核"\n'
    path = tmp_path / "saved.toml"
    path.write_bytes((mark + (sir_text + label).replace("\n", newline)).encode(encoding))
    assert load(path) == sir(extra=label)
    assert load(path).warnings == ()


@pytest.mark.parametrize(
    ("page", "changes"),
    [
        ("cp1252", {"mu": "µ", "^2": "²", " - ": " – ", "*I": "×I", "sir": "Yaoundé"}),
        ("cp1253", {"beta": "β"}),
    ],
)
def test_a_code_page_is_read_and_the_guess_is_told(sir, tmp_path, page, changes):
    expected = sir(changes)
    path = tmp_path / "saved.toml"
    path.write_bytes((tmp_path / "sir.toml").read_text("utf-8").encode(page))
    assert load(path) == expected
    assert page in load(path).warnings[0]


def test_a_code_page_in_comments_alone_needs_no_warning(sir_text, tmp_path):
    path = tmp_path / "saved.toml"
    path.write_bytes(("# Туберкулёз\n" + sir_text).encode("cp1251"))
    assert load(path).warnings == ()
    assert read_text(path, encoding="cp1251").startswith("# Туберкулёз")


def test_one_stray_byte_does_not_spoil_utf8(tmp_path):
    path = tmp_path / "mixed.txt"
    path.write_bytes("β γ ".encode() + "é".encode("cp1252"))
    assert read_text(path) == "β γ é"


def test_greek_keys_need_no_quotes_anywhere(sir):
    scenario = """[scenarios.été]
parameters.β = 2  # it's β = 2
controls = { ψ₁ = { bounds = [−1,\u00a01] } }
[scenarios.été.labels]
ψ₁ = 'with β = 2, "γ" = 1'
"""
    problem = sir({"beta": "β", "mu =": "µ\u00a0=", "mu*": "μ*"}, scenario, "été")
    assert problem.parameters == {"β": 2, "μ": 0.5, "weight": 50}
    assert problem.parameters["µ"] == 0.5
    assert problem.controls["ψ1"].lower == -1
    assert problem.label("ψ₁") == 'with β = 2, "γ" = 1'


def test_a_pasted_pi_is_the_constant_unless_declared(sir):
    assert sir({"0.5": '"2·π"'}).parameters["mu"] == pytest.approx(6.283185307179586)
    assert sir({"0.5": '"2·π"\nπ = 1'}).parameters["mu"] == 2


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        (b"PK\x03\x04rest", "Office document"),
        (b"%PDF-1.7", "a PDF"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
        (codecs.BOM_UTF8 + b"a = 1\nb = '\xff'", "line 2 is not valid utf-8"),
        (b"#" * (limits.FILE_BYTES + 1), "limit of 5 MB"),
        (b"", "horizon: is missing"),
    ],
    ids=range(6),
)
def test_what_is_no_problem_file_is_refused(tmp_path, content, advice):
    path = tmp_path / "other.toml"
    path.write_bytes(content)
    with pytest.raises(ProblemError, match=r"other\.toml") as error:
        load(path)
    assert advice in str(error.value)


def test_a_wrong_name_or_path_gets_a_suggestion(sir, tmp_path, monkeypatch):
    sir()
    monkeypatch.chdir(tmp_path)
    for name, advice in [
        ("twostrain", "Did you mean 'two-strain'"),
        ("sir", "Did you mean 'sir.toml'"),
        ("sri.toml", "Did you mean 'sir.toml'"),
        ("nowhere/sir.toml", "no folder 'nowhere'"),
        (tmp_path, "is a folder"),
        ("x" * 5000, "built-in problems are"),
        ({}, "from_dict"),
    ]:
        with pytest.raises(ProblemError, match=advice):
            load(name)


def test_a_folder_does_not_hide_a_built_in_problem(tmp_path, monkeypatch):
    (tmp_path / "malang").mkdir()
    monkeypatch.chdir(tmp_path)
    assert load("malang").horizon == 40


def test_loading_a_problem_does_not_import_numpy():
    code = "import sys, tbopt; tbopt.load('two-strain'); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
