"""Names, expressions and whole pages as LaTeX and MathML."""

import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

import tbopt
from tbopt.derivation.model_sheet import model_sheet
from tbopt.expressions.parser import parse
from tbopt.expressions.printing import text
from tbopt.expressions.typesetting import Notation
from tbopt.expressions.typesetting.layout import Layout, joined
from tbopt.expressions.typesetting.notation import symbol

CASES = Path(__file__).parents[1] / "cases"
AWKWARD = Path(__file__).parents[1] / "awkward.toml"
ODD_LABELS = Path(__file__).parents[1] / "odd_labels.toml"
SOURCES = [
    *("two-strain", "indonesia", "vaccination", "tb-hiv", "malang"),
    AWKWARD,
    ODD_LABELS,
    *sorted(CASES.glob("*.toml")),
]


def latex(formula, room=40):
    symbols = {name: symbol(name) for name in ("a", "b", "c", "x_star", "t", "horizon")}
    return joined(Layout(symbols, room).row(parse(formula).tree)).latex.replace(" ", "").replace(r"\,", " ")


def wide():
    names = [f"x{i}" for i in range(30)]
    total = " + ".join(f"{i + 1}*{name}" for i, name in enumerate(names))
    rates = dict.fromkeys(names[2:], "0") | {"x0": f"u*sqrt({total})/({total})", "x1": "*".join(names)}
    data = {"horizon": 1, "states": dict.fromkeys(names, 1), "controls": {"u": {"bounds": [0, 1]}}}
    return tbopt.Problem.from_dict(data | {"dynamics": rates, "objective": {"running": f"u^2 + 2^({total})"}})


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("beta_star", r"\beta^{*}"),
        ("mu_S", r"\mu_{S}"),
        ("muS", r"\mu_{S}"),
        ("psi1", r"\psi_{1}"),
        ("β1", r"\beta_{1}"),
        ("Lambda", r"\Lambda"),
        ("S_vih", r"S_{\mathrm{vih}}"),
        ("I1_max", r"I_{1,\mathrm{max}}"),
        ("x_hat", r"\hat{x}"),
        ("number", r"\mathit{number}"),
        ("décès", r"\textit{d\'{e}c\`{e}s}"),
    ],
)
def test_names(name, expected):
    assert symbol(name).latex == expected


def test_no_two_names_print_alike():
    names = ["beta1", "beta_1", "β1", "π", "t_f", "Ж", "人", "z1"]
    data = {"horizon": 1, "parameters": dict.fromkeys(names, 1), "states": {"x": 1}}
    problem = tbopt.Problem.from_dict(data | {"dynamics": {"x": "*".join(names)}})
    printed = [box.latex for box in Notation(problem._names).symbols.values()]
    assert len(set(printed)) == len(printed) and "".join(printed).isascii()


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("a - (b - c)", "a-(b-c)"),
        ("a*-b", "a (-b)"),
        ("a/b/c", r"\frac{a}{b c}"),
        ("a/2*b^2", r"\frac{a}{2} b^{2}"),
        ("2*3", r"2\times3"),
        ("2*(1/3)", r"2\times\frac{1}{3}"),
        ("(a^b)^c", "(a^{b})^{c}"),
        ("(-a)^2", "(-a)^{2}"),
        ("x_star^2", "{x^{*}}^{2}"),
        ("2e-9^a", r"(2\times10^{-9})^{a}"),
        ("1e-9^a", r"(10^{-9})^{a}"),
    ],
)
def test_brackets_stand_where_the_meaning_needs_them(formula, expected):
    assert latex(formula) == expected
    values = {"a": 1.5, "b": 2.5, "c": 3.5, "x_star": 4.5}
    before, after = (
        eval(source.replace("^", "**"), values) for source in (formula, text(parse(formula).tree))
    )
    assert after == pytest.approx(before, rel=1e-14, abs=0)


def test_a_fraction_too_wide_is_set_on_the_line_with_its_meaning():
    assert latex("(a + b)/(b*c)*a", room=4) == r"\bigl(\bigl(a+b\bigr)/\bigl(b c\bigr)\bigr) a"


def test_a_model_without_controls_keeps_its_order():
    problem = tbopt.Problem.from_dict({"horizon": 1, "states": {"x": 1}, "dynamics": {"x": "-x + 2 - x^2"}})
    assert model_sheet(problem).to_text().splitlines()[2:] == ["Dynamics", "  dx/dt = -x + 2 - x^2"]


@pytest.mark.parametrize("source", ["two-strain", AWKWARD, ODD_LABELS, CASES / "brachistochrone.toml"])
def test_mathml_is_well_formed_and_in_pieces(source):
    problem = tbopt.load(source)
    page = model_sheet(problem).to_html() + tbopt.derive(problem).to_html()
    root = ElementTree.fromstring(f"<div>{page.replace('<wbr>', '')}</div>")
    for tag, children in {"mfrac": 2, "msub": 2, "msup": 2, "msubsup": 3}.items():
        assert all(len(element) == children for element in root.iter(tag))
    assert max(len(list(equation.iter("math"))) for equation in root.findall("div")) > 3


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="pdflatex is not installed")
def test_latex_compiles_and_fits_the_page(tmp_path):
    problems = [*map(tbopt.load, SOURCES), wide()]
    others = [tbopt.derive(problem).to_latex(standalone=False) for problem in problems]
    others += [model_sheet(problem).to_latex(standalone=False) for problem in problems]
    end = r"\end{document}"
    document = tbopt.derive(tbopt.load(AWKWARD)).to_latex().replace(end, "\n".join([*others, end]))
    (tmp_path / "all.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "all.tex"]
    done = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, errors="replace", check=False
    )
    assert done.returncode == 0, done.stdout
    assert "Overfull \\hbox" not in done.stdout


def test_the_sweep_and_the_models_equations_need_no_sympy():
    code = "import sys, tbopt.expressions.typesetting; sys.exit('sympy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
