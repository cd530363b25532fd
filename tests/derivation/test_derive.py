"""The printed conditions, read back from their text, against the sweep's own and against closed forms."""

import math
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from command_line import run

import tbopt
from tbopt.model import model_of
from tbopt.sweep.iterate import Sweep
from tbopt.sweep.steps import first_grid

CASES = Path(__file__).parents[1] / "cases"
AWKWARD = Path(__file__).parents[1] / "awkward.toml"
FUNCTIONS = {
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "sign")},
    "min": lambda *values: np.minimum.reduce(np.broadcast_arrays(*values)),
    "max": lambda *values: np.maximum.reduce(np.broadcast_arrays(*values)),
    "step": lambda value: np.heaviside(value, 0.5),
}


def reader(derivation, values, **functions):
    """Evaluates a printed formula as Python, which shares nothing with the code that wrote it."""
    values = {"pi": math.pi, **derivation.problem.parameters, **values}
    functions = FUNCTIONS | functions

    def read(formula):
        code = re.sub(r"(?<![\w.])[^\W\d]\w*+(?!\()", lambda name: f"values[{name[0]!r}]", formula)
        return eval(code.replace("^", "**"), {"values": values, **functions})

    for name, formula in derivation.definitions.items():
        values[name] = read(formula)
    return read


def small(running, bounds=(0, 1), **tables):
    data = {
        "horizon": 1,
        "parameters": {"c": 2, "n": 3},
        "states": {"x": 1},
        "controls": {"u": {"bounds": list(bounds)}},
        "dynamics": {"x": "-u*x"},
        "objective": {"running": running},
    }
    return tbopt.Problem.from_dict(data | tables)


def layered(depth):
    definitions = {"a0": "x + u", "b0": "x/2"}
    for i in range(depth):
        definitions |= {f"a{i + 1}": f"sin(a{i})*b{i}", f"b{i + 1}": f"cos(a{i}*b{i})"}
    return small(f"a{depth} + b{depth} + 9*u^2", definitions=definitions)


@pytest.mark.parametrize(
    "problem",
    [
        *map(tbopt.load, ["two-strain", "indonesia", "vaccination", "tb-hiv", "malang", AWKWARD]),
        tbopt.load("vaccination").with_values(phi=3000).with_controls(hold={"u2": 3}),
        tbopt.load(CASES / "linear-quadratic.toml"),
        small("x + c*u^n"),
        small("x + u^4 - x*t*u", (-2, 2)),
        small("9*x + exp(c*u)"),
        small("x + u^2/(c*x)", definitions={"effect": "u*x"}, dynamics={"x": "-effect - effect^2/9"}),
        layered(12),
    ],
    ids=lambda problem: problem.name,
)
def test_conditions_equal_the_sweeps_own_at_random_points(problem):
    derivation, model = tbopt.derive(problem), model_of(problem)
    grid = first_grid(model, 600)
    low, high = np.maximum(model.controls.lower, -1), np.minimum(model.controls.upper, 1)
    controls = grid.held(np.random.default_rng(1).uniform(low, high, (grid.steps, 3, model.nu)))
    with np.errstate(all="ignore"):
        sweep = Sweep.of(model, grid, controls)
    costates = model.sign * sweep.costates.values
    values = {"t": grid.times, "horizon": grid.horizon}
    for names, array in (
        (problem.states, sweep.states.values),
        (problem.controls, controls),
        (derivation.costates.values(), costates),
    ):
        values |= dict(zip(names, np.moveaxis(array, 2, 0), strict=True))

    def assert_reads(formula, expected, where=..., **functions):
        with np.errstate(divide="ignore"):
            printed = np.broadcast_to(reader(derivation, values, **functions)(formula), grid.times.shape)
        np.testing.assert_allclose(printed[where], expected, rtol=1e-9, atol=1e-9 * np.abs(expected).max())

    for i, state in enumerate(problem.states):
        assert_reads(derivation.adjoints[state], model.sign * sweep.costates.slopes[:, :, i], np.s_[:, ::2])
        assert_reads(derivation.transversality[state], costates[-1, -1, i], np.s_[-1, -1])
    for j, law in enumerate(derivation.controls.values()):

        def mean(value, j=j):
            return grid.held(np.zeros(controls.shape) + np.asarray(value)[..., None])[:, :, j]

        if law.kind != "off":
            assert_reads(f"mean({law.derivative})", model.sign * sweep.law.slope[:, :, j], mean=mean)
        if law.kind != "implicit":
            assert_reads(law.law, sweep.clipped_law[:, :, j], mean=mean)
    assert [law.kind for law in derivation.controls.values()].count("implicit") == (
        "a0" in derivation.definitions
    )


def test_the_regulator_reads_as_in_a_textbook():
    derivation = tbopt.derive(small("x^2 + c*u^2", dynamics={"x": "n*x + u"}))
    assert derivation.hamiltonian == "x^2 + c*u^2 + lambda_x*(n*x + u)"
    assert derivation.adjoints == {"x": "-2*x - n*lambda_x"}
    assert derivation.controls["u"].law == "min(1, max(0, -lambda_x/(2*c)))"


def test_definitions_keep_their_names():
    assert "/N^2" in tbopt.derive(tbopt.load("two-strain")).adjoints["S"]


@pytest.mark.parametrize(
    ("objective", "kind", "words"),
    [
        ({"running": "x + c*u"}, "switching", "u = 1 if dH/du < 0"),
        ({"running": "x + c*u", "sense": "maximize"}, "switching", "u = 1 if dH/du > 0"),
        ({"running": "x + (c - 2)*u^2"}, "switching", "With these values"),
        ({"running": "x - c*u^2"}, "at a bound", "concave in u"),
        ({"running": "x + c*u^2", "sense": "maximize"}, "at a bound", "convex in u"),
        ({"running": "x + u^2 + u^4"}, "implicit", "u = 0 only if dH/du >= 0"),
        ({"running": "x + u^2 + abs(u - 0.5)"}, "implicit", "At a kink"),
        ({"running": "x*u^2"}, "formula", "2*x > 0"),
    ],
)
def test_each_kind_of_law(objective, kind, words):
    derivation = tbopt.derive(small("", objective=objective))
    assert derivation.controls["u"].kind == kind
    assert words in " ".join(str(derivation).split())


def test_a_free_horizon_has_its_condition():
    objective = {"running": "u^2 + x/horizon", "terminal": "c*t^2"}
    derivation = tbopt.derive(small("", objective=objective, horizon={"bounds": [1, 5]}))
    assert derivation.horizon_condition == "final(H) + final(2*c*t) + integral(-x/horizon^2)"


def test_says_what_it_leaves_out():
    derivation = tbopt.derive(small("x + u^2", constraints={"cap": "u*x <= 1", "stock": "integral(u) <= 1"}))
    notes = " ".join(derivation.notes)
    assert "leave out the constraints" in notes and "(cap)" in notes and "(stock)" in notes
    assert tbopt.derive(small("x + u^2")).notes == ()


def test_costates_avoid_the_problems_names():
    problem = small("x + u^2", parameters={"λ": 1, "p_x": 2}, dynamics={"x": "λ*p_x - u"})
    assert tbopt.derive(problem).costates == {"x": "psi_x"}


def test_a_long_sum_is_ordinary():
    derivation = tbopt.derive(small("u^2 + " + " + ".join(f"x/{i}" for i in range(1, 5001))))
    slope = reader(derivation, {"u": 0, "lambda_x": 0})(derivation.adjoints["x"])
    assert slope == pytest.approx(-sum(1 / i for i in range(1, 5001)))


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (small("x", controls={}, dynamics={"x": "-x"}), r"Add a \[controls\]"),
        (small("", objective={}), r"Add \[objective\]"),
        (small("u^2 + x/(x - x)"), "division by 0"),
        (small("u^2 + x*9^9^9^9"), "huge power"),
        (small("u^2 + x*9^9^9"), "huge power"),
        ("two-strain", "Expected a Problem"),
    ],
)
def test_refusals(problem, words):
    with pytest.raises(tbopt.ProblemError, match=words):
        tbopt.derive(problem)


def test_pickles_and_shows_itself():
    derivation = tbopt.derive(tbopt.load(AWKWARD))
    assert pickle.loads(pickle.dumps(derivation)).to_dict() == derivation.to_dict()
    shown = derivation._repr_markdown_()
    assert r"\begin{aligned}" in shown and "<b>" not in shown and "$x_1$" not in shown


def test_the_command(tmp_path):
    assert "u = -0.5*x - lambda_x" in run("derive", CASES / "linear-quadratic.toml").stdout
    assert run("derive", "malang", "--latex").stdout.startswith(r"\documentclass")
    document = run("derive", AWKWARD, "--json", "--out", tmp_path).json
    assert document["controls"]["w"]["upper"] is None and document["sense"] == "maximize"
    assert document["latex"] in (tmp_path / "derivation.tex").read_text(encoding="utf-8")
    assert "not both" in run("derive", "malang", "--latex", "--json", status=2).stderr
