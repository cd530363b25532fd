"""Conditions with strata, decisions, series and totals, read back from their text and held against solves."""

import math
import re
from functools import reduce
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import tbopt
from tbopt.derivation.model_sheet import model_sheet

NAME = re.compile(r"(?<![\w.])[^\W\d]\w*+(\[[^\]]*\])?(?!\()")
FUNCTIONS = {
    "exp": np.exp,
    "sin": np.sin,
    "step": lambda x: 1.0 * (x >= 0),
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
}
SIR = {
    "horizon": 30,
    "states": {"S": 0.95, "I": 0.05},
    "controls": {"u": {"bounds": [0, 0.6]}},
    "dynamics": {"S": "-0.5*(1 - u)*S*I", "I": "0.5*(1 - u)*S*I - 0.2*I"},
}
BY_AGE = {
    "start_time": 2025,
    "horizon": 2035,
    "strata": {"age": ["0-14", "65+"], "stage": 2},
    "series": {"beta": {"times": [2025, 2030], "values": [1.5, 1]}},
    "parameters": {"c[age, age]": [[1, 0.2], [0.4, 0.7]]},
    "states": {"S[age]": 0.9, "I[age, stage]": 0.05},
    "controls": {"v[age]": {"bounds": [0, "0.1*beta"]}},
    "definitions": {"new[age]": "beta*S[age]*sum(c[age, j]*I[j, k] for j in age for k in stage)"},
    "dynamics": {
        "S[age]": "-new[age] - v[age]*S[age]",
        "I[age, stage]": "2*(I[age, stage - 1] - I[age, stage])",
        "I[age, 1]": "new[age] - 2*I[age, 1]",
    },
    "objective": {"running": "exp(-0.03*(t - 2025))*sum(new[a] + v[a]^2 for a in age)"},
}


class Reader:
    """Evaluates printed formulas as Python, at the values that `at(t)` gives."""

    def __init__(self, derivation, at, edges=()):
        self.derivation, self.at, self.edges = derivation, at, edges

    def __call__(self, formula, t):
        values = {"t": t, **self.derivation.problem.parameters, **self.at(t)}
        for name, rule in self.derivation.definitions.items():
            values[name] = self._value(rule, values)
        values["H"] = self._value(self.derivation.hamiltonian, values)
        return self._value(formula, values)

    def _value(self, formula, values):
        formula = re.sub(r"\b(integral|final|initial|before|after)\(", r"\1(§", formula)
        code = NAME.sub(lambda name: f"values[{name[0]!r}]", formula).replace("^", "**")
        whole_run = {
            "integral": lambda f: sum(
                quad(lambda t: f(self._all(t)), a, b)[0] for a, b in pairwise(self.edges)
            ),
            "final": lambda f: f(self._all(self.edges[-1])),
            "initial": lambda f: f(self._all(self.edges[0])),
            "before": lambda f, t: f(self._all(t - 1e-9)),
            "after": lambda f, t: f(self._all(t + 1e-9)),
        }
        return eval(code.replace("§", "lambda values: "), {"values": values, **FUNCTIONS, **whole_run})

    def _all(self, t):
        names = [*self.derivation.definitions, "H", "t", *self.derivation.problem.parameters, *self.at(t)]
        return dict(zip(names, self(f"({', '.join(names)})", t), strict=True))


def along(solution, derivation, **more):
    """A reader of the solver's own states, controls and costates."""

    def at(t):
        frame = solution.at(t)
        values = {name: frame[name].to_numpy() for name in frame}
        costates = {name: values[f"costate({state})"] for state, name in derivation.costates.items()}
        return values | costates | {name: given(t) for name, given in more.items()}

    return Reader(derivation, at)


def assert_conditions_hold(solution, derivation, read):
    times = np.linspace(solution.problem.start_time, solution.horizon, 4001)
    for state, costate in derivation.costates.items():
        rates, solved = read(derivation.adjoints[state], times), read(costate, times)
        rise = np.append(0, np.cumsum(np.diff(times) * (rates[1:] + rates[:-1]) / 2))
        end = np.broadcast_to(read(derivation.transversality[state], times), times.shape)[-1]
        np.testing.assert_allclose(end + rise - rise[-1], solved, atol=1e-4 * np.abs(solved).max())
    for name, law in derivation.controls.items():
        np.testing.assert_allclose(read(law.law, times), read(name, times), atol=1e-3)


def test_strata_series_and_varying_bounds_agree_with_the_solver():
    problem = tbopt.Problem.from_dict(BY_AGE)
    solution, derivation = tbopt.solve(problem, tolerance=1e-9, search="off"), tbopt.derive(problem)
    assert solution.phases["v[0-14]"][0].level == "maximum"
    read = along(solution, derivation, beta=lambda t: np.interp(t, [2025, 2030], [1.5, 1]))
    assert_conditions_hold(solution, derivation, read)
    assert "exp(-0.03*(t - 2025))" in derivation.adjoints["S[65+]"] and "only where" not in str(derivation)
    assert r"\lambda_{I_{\text{65+},2}}" in derivation.to_latex()


def test_a_ratio_of_integrals_agrees_with_the_solver():
    total = "(1 + integral(u^2))/(9 - integral(I)) + final(I)*integral(I) - final(S)/2"
    outputs = {"Q_1": "integral(u^2)", "Q_2": "integral(I)", "left": "final(I)"}
    problem = tbopt.Problem.from_dict(SIR | {"objective": {"total": total}, "outputs": outputs})
    solution, derivation = tbopt.solve(problem, tolerance=1e-9, search="off"), tbopt.derive(problem)
    assert [derivation.totals[name] for name in ("Q_1", "Q_2")] == ["integral(u^2)", "integral(I)"]
    values = dict(solution.outputs)
    for name in ("nu_1", "nu_2"):
        formula = derivation.totals[name].removeprefix("final").replace("^", "**")
        values[name] = eval(formula, values | {"I": values["left"]})
    constants = {name: lambda _, value=value: value for name, value in values.items()}
    assert_conditions_hold(solution, derivation, along(solution, derivation, **constants))


def test_a_peak_has_a_multiplier_whose_integral_is_its_weight():
    problem = tbopt.Problem.from_dict(SIR | {"objective": {"total": "100*peak(I) + 2*integral(u^2)"}})
    solution, derivation = tbopt.solve(problem, search="off"), tbopt.derive(problem)
    assert derivation.totals == {"Z": "peak(I)", "integral(mu)": "100"}
    # What the solver's costate does beyond the adjoint equation at mu = 0 is the integral of mu.
    times, read = np.linspace(0, 30, 6001), along(solution, derivation, mu=lambda _: 0, Z=lambda _: 0)
    costate = read("lambda_I", times)
    assert np.trapezoid(read(derivation.adjoints["I"], times), times) + costate[0] == pytest.approx(
        100, rel=2e-3
    )


DECIDED = {
    "start_time": 10,
    "horizon": 40,
    "parameters": {"gamma": "0.2 + beds/10", "length": "2*beds"},
    "decisions": {"start": {"bounds": [10, 30]}, "beds": {"bounds": [0, 3]}, "cover": {"bounds": [0, 0.5]}},
    "states": {"S": "0.95*(1 - cover)", "I": "0.05 + cover^2/9"},
    "definitions": {
        "closed": "step(t - start) - step(start*length + 400 - t^2)/2 - step(2*t - 2*start - length)",
        "new": "0.6*(1 - closed/2)*S*I",
    },
    "dynamics": {"S": "-new", "I": "new - gamma*I"},
    "objective": {"running": "new + closed/100", "terminal": "cover^2 + beds*I"},
}


def cost_of(start, beds, cover):
    """The objective of DECIDED, written out."""
    opens, ends = math.sqrt(2 * beds * start + 400), start + beds
    y = [0.95 * (1 - cover), 0.05 + cover**2 / 9, 0]

    def rates(_, y, closed):
        new = 0.6 * (1 - closed / 2) * y[0] * y[1]
        return [-new, new - (0.2 + beds / 10) * y[1], new + closed / 100]

    for span, closed in zip(pairwise([10, start, ends, opens, 40]), [-0.5, 0.5, -0.5, 0], strict=True):
        y = solve_ivp(rates, span, y, "DOP853", args=(closed,), rtol=1e-12, atol=1e-13).y[:, -1]
    return y[2] + cover**2 + beds * y[1]


def test_the_slope_by_each_decision_equals_finite_differences():
    problem, chosen = tbopt.Problem.from_dict(DECIDED), {"start": 13.0, "beds": 1.5, "cover": 0.1}
    derivation = tbopt.derive(problem)
    breaks = {"tau_1": 13, "tau_2": math.sqrt(439), "tau_3": 14.5}
    edges, pieces = [10, *sorted(breaks.values()), 40], {}

    def integrated(formulas, start, order, known):
        for a, b in pairwise(order):

            def rates(t, y, a=a, b=b):
                t = np.clip(t, min(a, b) + 1e-10, max(a, b) - 1e-10)
                read = Reader(derivation, lambda t: known(t) | dict(zip(formulas, y, strict=True)))
                return read(f"({', '.join(formulas.values())})", t)

            found = solve_ivp(rates, (a, b), start, "DOP853", rtol=1e-9, atol=1e-11, dense_output=True)
            pieces[min(a, b), tuple(formulas)], start = found.sol, found.y[:, -1]

    def at(t):
        values = chosen | breaks | dict.fromkeys(derivation.costates.values(), 0)
        first = max(edge for edge in edges[:-1] if edge <= t)
        for (edge, names), curve in pieces.items():
            values |= zip(names, curve(t), strict=True) if edge == first else ()
        return values

    integrated(DECIDED["dynamics"], [0.95 * 0.9, 0.05 + 0.01 / 9], edges, at)
    read = Reader(derivation, at, edges)
    ends = [read(formula, 40) for formula in derivation.transversality.values()]
    integrated({f"lambda_{x}": rate for x, rate in derivation.adjoints.items()}, ends, edges[::-1], at)
    for name, time in breaks.items():
        assert read(derivation.breaks[name], time) == pytest.approx(0, abs=1e-9)
    for name, value in chosen.items():
        low, high = (cost_of(**chosen | {name: value + h}) for h in (-1e-4, 1e-4))
        slope = (high - low) / 2e-4
        assert read(derivation.decisions[name], 10) == pytest.approx(slope, rel=1e-5)
    assert "tau_1 = start\n" in str(derivation) and "tau_2 is each time" in str(derivation)
    assert list(tbopt.derive(problem.with_values(beds=1)).decisions) == ["start", "cover"]


def test_a_free_horizon_feels_the_slope_of_a_series():
    tables = {
        "horizon": {"bounds": [10, 30]},
        "series": {"price": {"times": [0, 40], "values": [1, 2]}},
        "objective": {"running": "u^2", "terminal": "price*I"},
    }
    condition = tbopt.derive(tbopt.Problem.from_dict(SIR | tables)).horizon_condition
    assert condition == "final(H) + final(dprice_dt*I)"


def test_a_held_control_keeps_a_varying_bound_all_through_its_period():
    law = tbopt.derive(tbopt.Problem.from_dict(BY_AGE).with_controls(hold=2)).controls["v[65+]"].law
    assert law.startswith("min(lowest(0.1*beta), max(0, ")


def test_the_model_has_each_indexed_equation_once():
    sheet = model_sheet(tbopt.Problem.from_dict(BY_AGE).with_controls(off="v[65+]"))
    lines = [line.strip() for line in sheet.to_text().splitlines()]
    assert "dS[age]/dt = -new[age] - v[age]*S[age]" in lines
    assert "dI[age,stage]/dt = new[age] - 2*I[age,1] for stage = 1" in lines
    assert "dI[age,stage]/dt = 2*(I[age,stage - 1] - I[age,stage]) for stage = 2" in lines
    assert {"0 <= v[0-14] <= 0.1*beta", "v[65+] = 0 (switched off)"} <= set(lines)
    assert r"\sum_{j \in \mathit{age}}" in sheet.to_latex() and r"\int_{2025}" in sheet.to_latex()
