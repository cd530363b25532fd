"""The parser against known values, and against Python's own reading of random expressions."""

import math
import random

import pytest

from tbopt.common import limits
from tbopt.expressions.parser import ExpressionError, parse
from tbopt.expressions.tree import Algebra, evaluate

FUNCTIONS = {name: getattr(math, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")}
FUNCTIONS |= {"abs": abs, "min": min, "max": max}
SCOPE = {"x": 3.0, "y": 2.0, "E": 5.0, "β": 0.5, "μ": 0.25, "I1": 7.0}


def value(text, **names):
    return evaluate(parse(text).tree, SCOPE | names, Algebra(float, FUNCTIONS, math.pi))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("2^x^2", 512),
        ("2**-y", 0.25),
        ("2^-y*x", 0.75),
        ("x - y - 1", 0),
        ("x/y/2", 0.75),
        ("x/y*2", 3),
        ("x*-y + 1", -5),
        ("x - -y", 5),
        ("-(x + y) + 1", -4),
        ("1e2 + .5 + 2. + 1E-1*E", 103),
        ("max(1, x, y) + min(x, y)", 5),
        ("cos(pi)", -1),
        ("−β·x × y", -3),
        ("x² + 10⁻¹ − x²", 0.1),
        ("(x\u00a0+\u2009y)²\n  + 1", 26),
        ("µ + 𝛽 + I₁", 7.75),
        ("x\u200b ÷ [y + {1}]", 1),
    ],
)
def test_reads_as_a_paper_means_it(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


def test_names_may_be_keywords_functions_or_pi():
    assert value("lambda*min(min, exp) + exp(0) + pi", **{"lambda": 2, "min": 3, "exp": 4, "pi": 10}) == 17


def random_expression(rng, depth):
    """Text that Python can read too, with no more brackets than chance gives it."""
    if depth == 0:
        return rng.choice(["x", "y", "E", "β", "2.0", "0.5", "1.5e-1"])
    left, right = (random_expression(rng, rng.randrange(depth)) for _ in range(2))
    forms = [
        "{} + {}",
        "{} - {}",
        "{}*{}",
        "{}/{}",
        "{}**{}",
        "-{}",
        "+{}",
        "({})",
        "tanh({})",
        "max({}, {})",
    ]
    return rng.choice(forms).format(left, right)


def test_agrees_with_python_on_random_expressions_however_they_are_typeset():
    rng = random.Random(1)
    compared = 0
    for _ in range(1500):
        text = random_expression(rng, 7)
        pasted = (
            text.replace("**", "^").replace("*", rng.choice("·×∗")).replace("-", "−").replace(" ", "\u00a0")
        )
        assert parse(pasted).tree == parse(text).tree
        assert parse(text).names == set(compile(text, "", "eval").co_names) - set(FUNCTIONS)
        try:
            expected = eval(text, FUNCTIONS | SCOPE)
        except (ArithmeticError, TypeError):
            continue
        assert value(text) == pytest.approx(expected, rel=1e-12), text
        compared += 1
    assert compared > 1400


def test_random_text_is_parsed_or_explained():
    rng = random.Random(2)
    pieces = [*"xy12.e+-*/^()[]{},=<'\"\\%² ⁻β±′\n\x00\x1b_", "min(", "exp(", "peak(", "**", "1e999"]
    refused = 0
    for _ in range(4000):
        try:
            parse("".join(rng.choices(pieces, k=rng.randrange(8))), functionals=rng.random() < 0.5)
        except ExpressionError as error:
            assert "\x1b" not in str(error).splitlines()[-1]
            refused += 1
    assert 2000 < refused < 4000


@pytest.mark.parametrize(
    ("text", "advice", "column"),
    [
        ("beta S I", "write beta*S", 5),
        ("x + 2I", "write 2*I", 5),
        ("(x)(y)", "put * there", 3),
        ("mu*S(t)", "write S, not S(t)", 3),
        ("beta(1 - u)", "write beta*(...)", 0),
        ("0,5*x", "decimal comma", 1),
        ("min(x, 0,5)", "Write 0.5", 0),
        ("x*(y + 1", "never closed", 2),
        ("x*y)", "closes nothing", 3),
        ("(x]", "Write ')'", 2),
        ("x +", "missing after '+'", 3),
        ("ln(x)", "Write log(x)", 0),
        ("Sqrt(x)", "Did you mean 'sqrt'", 0),
        ("exp(x, y)", "one argument", 0),
        ("integral(x)", "only in [outputs] and [constraints]", 0),
        ("“x”", "curly quotes", 0),
        ("x ± y", "'±' has no meaning", 2),
        (r"\mu*x", "LaTeX", 0),
        ("__import__('os')", "quotes", 11),
        ("x.real", "point belongs only in a number", 1),
    ],
)
def test_a_mistake_is_pointed_at_with_its_remedy(text, advice, column):
    with pytest.raises(ExpressionError) as error:
        parse(text)
    message, shown, caret = str(error.value).split("\n")
    assert advice in message
    assert caret.index("^") - shown.index(text) == column


@pytest.mark.parametrize(
    "text", ["(" * 5000 + "x" + ")" * 5000, "-" * 5000 + "x", "x^" * 5000 + "x"], ids=len
)
def test_deep_nesting_is_refused(text):
    with pytest.raises(ExpressionError, match=f"more than {limits.NESTING} deep"):
        parse(text)


def test_a_mistake_in_a_long_sum_is_shown_in_a_short_excerpt():
    with pytest.raises(ExpressionError, match="2 y") as error:
        parse("x + " * 2000 + "2 y" + " + x" * 2000)
    assert len(str(error.value)) < 300
