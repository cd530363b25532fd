"""The printed conditions under delays and Caputo's derivative, against differences of the objective.

The tests have a scheme of their own: Euler's steps, with Grünwald's weights for a fractional order. The
printed equations, stepped backwards with the same weights, must give that scheme's exact gradient.
"""

import re

import numpy as np
import pytest
from scipy.special import binom

import tbopt
from tbopt.derivation.model_sheet import model_sheet
from tbopt.presentation.figures.symbols import of_formula
from tbopt.problem.shown import SWITCHING, Adjoint, formulas_of
from tbopt.solution.adjoints import curves_of

STEP, COUNT = 0.1, 12
TANGLED = {
    "start_time": 2,
    "horizon": 3.2,
    "parameters": {"a": 0.2, "b": 0.3, "c": 0.2},
    "states": {"x": 1.0, "y": 0.5},
    "controls": {"u": {"bounds": [0, 1], "baseline": 0.2}, "v": {"bounds": [0, 1]}},
    "definitions": {"flow": "u*x*y*t/3", "late": "x(t - a)*v(t - b) + y", "mixed": "u(t - a)*y"},
    "dynamics": {
        "x": "-flow + flow(t - b) - mixed^2 + exp(-y(t - 0.1))*v",
        "y": "late(t - a)*x - late*u(t - c) - y",
    },
    "objective": {"total": "integral(x^2 + u^2 + v^2 + t*v(t - a)^2) + integral(y(t - b)*x) + final(x*y^2)"},
}
RETARDED = {
    "horizon": 3,
    "states": {"x": 1},
    "controls": {"u": {"bounds": [-0.3, 1]}},
    "dynamics": {"x": "x(t - 1)*u(t - 2)"},
    "objective": {"running": "x^2 + u^2"},
}
DECAY = RETARDED | {"horizon": 1, "order": 0.8, "dynamics": {"x": "u - x"}}


def problem_of(data, **changes):
    return tbopt.Problem.from_dict(data | changes)


def value(formula, k, curves, problem, definitions):
    """Evaluate printed text at step k. Curves are 0 where they are not known."""

    def read(name, time):
        i = round((time - problem.start_time) / STEP)
        if name in definitions:
            return value(definitions[name], i, curves, problem, definitions)
        if i < 0:
            return problem.states[name] if name in problem.states else problem.controls[name].baseline
        return curves[name][i] if i < len(curves[name]) else 0.0

    names = "|".join([*curves, *definitions])
    code = re.sub(rf"\b({names})\b(\(?)", lambda m: f"read('{m[1]}', {'' if m[2] else 't)'}", formula)
    scope = {"t": problem.start_time + k * STEP, "horizon": problem.horizon, "read": read, "exp": np.exp}
    return eval(code.replace("^", "**"), {**scope, **problem.parameters, "step": lambda z: z > STEP / 2})


@pytest.mark.parametrize("order", [1, 0.7])
def test_the_printed_conditions_give_the_gradient_of_the_objective(order):
    problem = problem_of(TANGLED, order=order)
    sheet = tbopt.derive(problem)
    weights = (-1.0) ** np.arange(COUNT + 1) * binom(order, np.arange(COUNT + 1)) / STEP**order

    def run(controls):
        curves = controls | {name: np.full(COUNT + 1, x) for name, x in problem.states.items()}
        cost, running = 0.0, "x^2 + u^2 + v^2 + t*v(t - a)^2 + y(t - b)*x"
        for k in range(COUNT):
            cost += STEP * value(running, k, curves, problem, TANGLED["definitions"])
            for name, rate in TANGLED["dynamics"].items():
                x, f = curves[name], value(rate, k, curves, problem, TANGLED["definitions"])
                x[k + 1] = x[0] + (f - weights[1 : k + 2] @ (x[k::-1] - x[0])) / weights[0]
        return cost + curves["x"][-1] * curves["y"][-1] ** 2, curves

    controls = dict(zip("uv", np.random.default_rng(0).uniform(0.1, 0.9, (2, COUNT)), strict=True))
    curves = run(controls)[1] | {name: np.zeros(COUNT) for name in sheet.costates.values()}
    for k in reversed(range(COUNT)):
        for state, name in sheet.costates.items():
            # The final value of the costate's fractional integral is an impulse in its derivative.
            if k == COUNT - 1:
                source = value(sheet.transversality[state], COUNT, curves, problem, sheet.definitions) / STEP
            else:
                source = value(sheet.adjoints[state], k + 1, curves, problem, sheet.definitions)
                source *= -1 if order == 1 else 1
            curves[name][k] = (source - weights[1 : COUNT - k] @ curves[name][k + 1 :]) / weights[0]
    for name, k in (("u", 0), ("u", 5), ("u", 10), ("v", 1), ("v", 7), ("v", 9)):
        up, down = (run(controls | {name: controls[name] + d * np.eye(COUNT)[k]})[0] for d in (1e-5, -1e-5))
        slope = value(sheet.controls[name].derivative, k, curves, problem, sheet.definitions)
        assert slope == pytest.approx((up - down) / 2e-5 / STEP, rel=1e-7)
    assert sheet.order == order
    assert sheet.before_start == {"x": "1", "y": "0.5", "u": "0.2", "v": "0"}


def test_order_1_and_no_delay_give_the_ordinary_sheet():
    plain = problem_of(RETARDED, dynamics={"x": "x*u"})
    same = problem_of(RETARDED, order=1, parameters={"d": 0}, dynamics={"x": "x(t - d)*u(t - d)"})
    assert tbopt.derive(same).to_latex() == tbopt.derive(plain).to_latex()


def test_a_cost_on_the_delayed_control_enters_its_law():
    changes = {"dynamics": {"x": "u(t - 1)"}, "objective": {"running": "x + (x - u(t - 1))^2"}}
    law = tbopt.derive(problem_of(RETARDED, **changes)).controls["u"]
    assert law.kind == "formula"
    assert "x(t + 1)" in law.law


def test_a_decided_start_is_priced_by_the_fractional_integral():
    changes = {"decisions": {"d": {"bounds": [0, 2]}}, "states": {"x": "d"}}
    sheet = tbopt.derive(problem_of(DECAY, **changes))
    assert sheet.decisions["d"] == "initial(right_integral(lambda_x, 1 - 0.8))"


def test_what_has_no_condition_is_refused():
    free = problem_of(DECAY, horizon={"bounds": [1, 2]}, objective={"running": "u^2", "terminal": "x"})
    with pytest.raises(tbopt.ProblemError, match="free horizon with a fractional order"):
        tbopt.derive(free)
    moving = {"decisions": {"d": {"bounds": [0, 2]}}, "dynamics": {"x": "step(t - d)*u(t - 1)"}}
    with pytest.raises(tbopt.ProblemError, match="a control has a delay"):
        tbopt.derive(problem_of(RETARDED, **moving))


def test_memory_is_typeset_with_strata():
    problem = problem_of(
        DECAY,
        strata={"age": ["young", "old"]},
        parameters={"tau": 0.1},
        states={"x[age]": 1},
        dynamics={"x[age]": "u - x[age](t - tau)"},
        objective={"running": "u^2 + sum(x[age] for age in age)"},
    )
    latex = model_sheet(problem).to_latex()
    assert r"\mathrm{D}^{0.8} \, x_{\mathit{age}} &= u - x_{\mathit{age}} ( t - \tau )" in latex
    assert r"\lambda_{x_{\text{old}}} ( t + \tau )" in tbopt.derive(problem).to_latex()
    assert "D^0.8 x[age]" in problem._repr_html_()
    (formula,) = formulas_of(problem, "u(t - tau)").values()
    assert of_formula(problem, formula) == r"$u ( t - \tau )$"


@pytest.mark.parametrize(("data", "words"), [(RETARDED, "a delay"), (DECAY, "a fractional order")])
def test_the_sweep_and_noise_are_refused(data, words):
    with pytest.raises(tbopt.ProblemError, match=f"sweep cannot handle {words}"):
        tbopt.solve(problem_of(data), method="sweep")
    with pytest.raises(tbopt.ProblemError, match=f"random paths .* with {words}"):
        tbopt.simulate(problem_of(data, noise={"x": "0.1*x"}), paths=10)


def test_the_switching_function_has_its_advanced_term():
    changes = {"definitions": {"late": "u(t - 1)"}, "dynamics": {"x": "x(t - 1)*late(t - 1)"}}
    solution = tbopt.solve(problem_of(RETARDED, **changes), search="off")
    time, values, _ = curves_of(solution, Adjoint(SWITCHING, "u", ("u",)))["u"]
    times = np.array([0.1, 0.4, 0.9])
    now, next_, last = (solution.at(times + shift) for shift in range(3))
    expected = 2 * now["u"].to_numpy() + next_["x"].to_numpy() * last["costate(x)"].to_numpy()
    assert expected[0] > 0.5
    assert np.interp(times, time, values) == pytest.approx(expected, abs=1e-3)


def test_a_cost_that_bends_only_later_makes_no_singular_arc():
    changes = {"dynamics": {"x": "-x"}, "objective": {"running": "(x - u(t - 1))^2"}}
    assert "singular" not in tbopt.solve(problem_of(RETARDED, **changes), search="off").summary()
