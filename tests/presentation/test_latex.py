"""Tables as LaTeX: they compile, fit the page, and keep users' text as text."""

import re
import shutil
import subprocess
import unicodedata
from pathlib import Path

import pytest
from command_line import run
from small_studies import regulator

import tbopt
from tbopt.expressions.typesetting.letters import latex_text
from tbopt.presentation import blocks, latex
from tbopt.presentation.blocks import Numeral, Styled, Tabular

ODD_LABELS = Path(__file__).parents[1] / "odd_labels.toml"
MARKUP = r"""[a] *\input{b} $c$ & 5% #1 x_y^z ~ <|> -- "q" !` é Ж 人 😀""" + "\x1b\n\n"
HAS_TEX = (
    shutil.which("pdflatex")
    and not subprocess.run(["kpsewhich", "booktabs.sty"], capture_output=True, check=False).returncode
)
needs_tex = pytest.mark.skipif(not HAS_TEX, reason="pdflatex with booktabs is not installed")


def assert_compiles(document, folder):
    (folder / "a.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "a.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", check=False)
    assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout and "too large" not in done.stdout, done.stdout


@pytest.mark.parametrize(
    ("number", "expected"),
    [
        (Numeral(-1.5e-7), r"$-1.5\times10^{-7}$"),
        (Numeral(1234567.0, 4), "$1{,}235{,}000$"),
        (Numeral(12.5, signed=True, percent=True), r"$+12.5\%$"),
        (Numeral(float("inf")), r"$\infty$"),
        (Numeral(None), "--"),
    ],
)
def test_numbers(number, expected):
    assert latex.render([blocks.Paragraph(number)], standalone=False).strip() == expected


@needs_tex
def test_any_text_compiles_in_each_block(tmp_path):
    view = [blocks.Heading(MARKUP)]
    for line in (
        MARKUP,
        "* a",
        "(b",
        "W" * 90,
        *(Styled(MARKUP, style) for style in ("strong", "code", "term")),
    ):
        view += [
            blocks.Paragraph(line),
            blocks.Bullets([line]),
            Tabular(MARKUP, [line, "b"], [[line, 1.0]] * 2),
        ]
    view.append(Tabular("Wide and long", ["a", *"bcdefghijklm"], [["[x]", *[-1.23456e-9] * 12]] * 70))
    document = latex.render(view)
    assert r"\input" not in document and r"\$c\$ \& 5\% \#1 x\_y" in document and "Ж" in document
    assert document.count("1.23456") == 12 * 70
    assert_compiles(document, tmp_path)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("€5‰ §", r"\texteuro{}5\textperthousand{} \S{}"),
        ("km² R₀", r"km\textsuperscript{2} R\textsubscript{0}"),
        ("1⅓ ≠ ﬁ", r"1$\frac{1}{3}$ $\ne$ fi"),
        ("e\u0301 ệ", r"\'{e} \^{\d{e}}"),
        ("＼％ Ж ≰", r"\textbackslash{}\% ? ?"),
    ],
)
def test_signs(text, expected):
    assert latex_text(text) == expected


@needs_tex
def test_every_character_that_pdflatex_has_is_set(tmp_path):
    lists = subprocess.check_output(["kpsewhich", "ot1enc.dfu", "t1enc.dfu", "ts1enc.dfu"], text=True)
    declared = "".join(Path(file).read_text("utf-8") for file in lists.splitlines())
    known = {chr(int(code, 16)) for code in re.findall(r"Character\{([0-9A-F]{4})\}", declared)}
    assert len(known) > 300 and not [letter for letter in known if not latex_text(letter, None).isascii()]
    assigned = (chr(code) for code in range(0xA1, 0x3400) if unicodedata.category(chr(code)) != "Cn")
    words = " ".join(word for letter in assigned if (word := latex_text(letter, None)).isascii())
    frame = latex.render([Tabular("€ ² ð ą ș ⅓", ["a"], [["b"]]), blocks.Paragraph("HERE")])
    assert_compiles(frame.replace("HERE", rf"{words}\par\textbf{{{words}}}\par\texttt{{{words}}}"), tmp_path)
    assert "Missing character" not in (tmp_path / "a.log").read_text(errors="replace")


@needs_tex
def test_every_result_compiles(tmp_path):
    small, malang = (
        regulator(name=MARKUP[:-3], labels=dict.fromkeys(["x", "u", "cost"], MARKUP)),
        tbopt.load("malang"),
    )
    results = [
        *(study(small) for study in (tbopt.solve, tbopt.compare, tbopt.simulate, tbopt.sensitivity)),
        tbopt.scan(small, {"horizon": [-1, 1]}, jobs=1),
        tbopt.strategies(malang, jobs=1, search="off"),
        tbopt.analyze(malang, starts=1),
        malang,
        tbopt.load(ODD_LABELS),
        tbopt.solve(tbopt.load(ODD_LABELS), search="off"),
    ]
    bodies = [result.to_latex(standalone=False) for result in results]
    assert all(r"\toprule" in body for body in bodies)
    # The first result's preamble lacks the letters of the others.
    frame = latex.render([blocks.Paragraph("HERE " + " ".join(set("".join(bodies))))])
    start, end = frame.index("HERE"), frame.index(r"\end{document}")
    assert_compiles(frame[:start] + "\\clearpage\n".join(bodies) + frame[end:], tmp_path)


def test_the_commands(tmp_path):
    printed = run("solve", "malang", "--latex", "--out", tmp_path).stdout
    assert printed.startswith(r"\documentclass") and printed == (tmp_path / "solution.tex").read_text("utf-8")
    lines = run("show", ODD_LABELS, "--latex", "--set", "beta=0.25").stdout.splitlines()
    assert any(line.startswith(r"$\beta$ & *") and "& $0.25$" in line for line in lines)
    assert "Not verified" in run("solve", "malang", "--mesh", "2", "--latex", status=1).stdout
    for command in ("solve", "show"):
        assert "not both" in run(command, "malang", "--latex", "--json", status=2).stderr
