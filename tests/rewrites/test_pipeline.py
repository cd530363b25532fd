"""A rewrite is one class and one row, and its exactness decides what is checked."""

import math
from dataclasses import fields, replace

import numpy as np
import pytest
from control_problems import FREE, problem

import tbopt
from tbopt.checks.verdict import inadmissibility
from tbopt.expressions.parser import constant
from tbopt.method import Settings
from tbopt.model import model_of
from tbopt.model.numbers import fingerprint
from tbopt.problem.equations import Equations
from tbopt.rewrites import Exactness, Rewrite, Stage, pipeline
from tbopt.rewrites.posing import with_equations
from tbopt.simulation.ode import integrate
from tbopt.solving import Solver
from tbopt.trajectory import Policy


def regulator(running="x^2 + w*u^2", rate="u", **tables):
    """The optimum is tanh(1), with x = cosh(1 - t)/cosh(1) and a costate of 2 sinh(1 - t)/cosh(1)."""
    return problem(1, {"x": 1}, {"u": FREE}, {"x": rate}, running, parameters={"w": 1}, **tables)


def formula(text):
    return regulator(definitions={"spent": "0", "parsed": text}).equations.definitions["parsed"]


def in_mayer_form(model):
    """The running cost as a further state."""
    equations = model.problem.equations
    return with_equations(
        model.problem,
        initial={**equations.initial, "spent": constant(0.0)},
        dynamics={**equations.dynamics, "spent": equations.running},
        running=None,
        terminal=formula("spent"),
    )


@pytest.fixture
def add_rewrite(monkeypatch):
    """Adds a rewrite to the problem that a function makes, and returns the list of its applications."""

    def add(make, stage, exactness):
        applied = []

        def apply(cls, model, context):
            applied.append(cls.from_problem(model, make(model)))
            return applied[-1]

        trial = type(
            "Trial", (Rewrite,), {"stage": stage, "exactness": exactness, "apply": classmethod(apply)}
        )
        monkeypatch.setattr(pipeline, "REWRITES", (*pipeline.REWRITES, trial))
        return applied

    return add


def best(given):
    return Solver(given, Settings()).solve(given)


@pytest.mark.parametrize("stage", [Stage.SEARCH, Stage.METHOD, Stage.COLLOCATION])
@pytest.mark.parametrize("exactness", list(Exactness))
def test_an_appended_state_never_reaches_the_user(add_rewrite, stage, exactness):
    applied = add_rewrite(in_mayer_form, stage, exactness)
    solution = tbopt.solve(problem(1, {"x": 1, "y": 2}, {"u": FREE}, {"x": "u", "y": "-y"}, "x^2 + u^2"))
    assert applied and list(solution.states) == list(solution.costates) == ["x", "y"]
    assert solution.objective == pytest.approx(math.tanh(1), rel=1e-6)
    left = 1 - solution.time
    np.testing.assert_allclose(solution.states["x"], np.cosh(left) / math.cosh(1), atol=1e-5)
    np.testing.assert_allclose(solution.costates["x"], 2 * np.sinh(left) / math.cosh(1), atol=1e-4)


def test_it_joins_the_rewrites_before_and_after_it(add_rewrite):
    bounded = problem(1, {"x": 1}, {"u": ["-0.5 - t", 0]}, {"x": "u"}, "x^2 + u^2 + abs(x - 0.8)")
    plain = tbopt.solve(bounded)
    applied = add_rewrite(in_mayer_form, Stage.SEARCH, Exactness.EXACT)
    rewritten = tbopt.solve(bounded)
    assert applied and rewritten.objective == pytest.approx(plain.objective, rel=2e-6)
    assert rewritten.controls["u"][0] == pytest.approx(-0.5, abs=1e-4)


@pytest.mark.parametrize("stage", [Stage.SEARCH, Stage.METHOD, Stage.COLLOCATION])
@pytest.mark.parametrize("exactness", [Exactness.APPROXIMATE, Exactness.SURROGATE])
def test_a_poor_approximation_is_never_optimal(add_rewrite, stage, exactness):
    add_rewrite(lambda model: model.problem.with_values(w=1.1), stage, exactness)
    solution = best(regulator())
    # The objective is that of the user's problem, so it cannot be below the optimum.
    assert solution.objective > math.tanh(1) * (1 - 1e-9)
    assert solution.status != "optimal" or solution.objective == pytest.approx(math.tanh(1), rel=1e-6)
    assert all(
        optimum.objective == pytest.approx(math.tanh(1), rel=1e-6) for optimum in solution.local_optima
    )


@pytest.mark.parametrize(
    ("exactness", "caught"), [(Exactness.APPROXIMATE, False), (Exactness.SURROGATE, True)]
)
def test_only_a_surrogate_answers_to_the_originals_pontryagin_conditions(add_rewrite, exactness, caught):
    # The penalty is 0 at the rewritten optimum, so the two models agree on that policy's objective.
    add_rewrite(
        lambda model: with_equations(model.problem, running=formula("1 + u^2")), Stage.SEARCH, exactness
    )
    solution = best(regulator("1 + u^2 + u"))
    assert solution.checks["resimulation"].passed and solution.checks["pontryagin"].passed != caught


def test_derivatives_come_from_further_solves_unless_a_rewrite_keeps_them(add_rewrite):
    # With its number written in, w has no effect left in the rewritten model.
    def with_number(model):
        weight = model.problem.parameters["w"]
        return with_equations(model.problem, running=formula(f"x^2 + {weight}*u^2"))

    add_rewrite(with_number, Stage.COLLOCATION, Exactness.EXACT)
    result = tbopt.sensitivity(regulator(), wrt=["w", "x"])
    # The optimum is x(0)^2 sqrt(w) tanh(1/sqrt(w)).
    slopes = [result.derivatives[name]["objective"] for name in ("w", "x")]
    assert slopes == pytest.approx([(math.tanh(1) - math.cosh(1) ** -2) / 2, 2 * math.tanh(1)], rel=1e-4)


NEEDING = {
    "Simplification": regulator("x^2 + u^(2*w)"),
    "ConstantBounds": problem(1, {"x": 1}, {"u": ["-0.5 - t", 0]}, {"x": "u"}, "x^2 + u^2"),
    "Epigraph": problem(
        1, {"x": 1}, {"u": FREE}, {"x": "1 + u"}, objective={"total": "peak(x) + integral(u^2)"}
    ),
}


@pytest.mark.parametrize("kind", [kind for kind in pipeline.REWRITES if kind.exactness is Exactness.EXACT])
def test_what_an_exact_rewrite_restores_is_a_run_of_the_original(kind):
    given = NEEDING[kind.__name__]
    solver = Solver(given, Settings())
    restored = solver.solve(given)._run
    assert kind in map(type, solver.pipeline.rewrites)
    again = integrate(solver.model, restored.policy)
    assert inadmissibility(solver.model, restored.policy) < 1e-12
    assert (restored.objective, *restored.final) == pytest.approx((again.objective, *again.final), rel=1e-6)
    np.testing.assert_allclose(
        restored.states(again.states.edges), again.states(again.states.edges), atol=1e-5
    )


def test_a_scan_builds_a_rewritten_model_once(add_rewrite):
    applied = add_rewrite(in_mayer_form, Stage.SEARCH, Exactness.EXACT)
    rows = tbopt.scan(regulator(), {"w": [1, 4]}, jobs=1).rows
    assert [row.objective for row in rows] == pytest.approx([math.tanh(1), 2 * math.tanh(0.5)], rel=1e-6)
    assert len(applied) > 1 and len({id(rewrite.model.dynamics) for rewrite in applied}) == 1


@pytest.mark.parametrize(
    "other",
    [
        regulator(rate="u - x"),
        regulator(sense="maximize"),
        regulator(outputs={"end": "final(x)"}),
        regulator(outputs={"end": "final(x)"}, start_time=0.5),
        regulator("x^2 + w*u^2 + t", start_time=0.5),
        problem(1, {"x": 1}, {"u": FREE}, {"x": "u"}, "x^2 + w*u^2", parameters={"v": 3, "w": 1}),
        problem(1, {"x": 1}, {"u": FREE}, {"x": "u"}, None, "x^2", parameters={"w": 1}),
    ],
)
def test_a_model_for_another_problem_equals_a_new_one(other):
    def results(model):
        run = integrate(model, Policy.constant(np.array([-0.3]), model.duration))
        return run.objective, run.final.tolist(), model.outputs.names

    for before in (regulator(), regulator("x^2 + w*u^2 + t"), regulator(None, terminal="2*x")):
        assert results(model_of(before).with_problem(other)) == results(model_of(other))


def test_only_numbers_are_left_out_of_the_fingerprint():
    given = regulator()
    numbers = given.with_values(w=2, x=3, horizon=4).with_controls(hold=1)
    assert fingerprint(numbers) == fingerprint(given)
    with_numbers = {"parameters", "initial", "controls", "decisions", "horizon", "uncertainty"}
    for name in {entry.name for entry in fields(Equations)} - with_numbers:
        changed = replace(given, equations=replace(given.equations, **{name: {"other": constant(1.0)}}))
        assert fingerprint(changed) != fingerprint(given), name
