"""Small control problems, and a re-run of a solution that shares no code with tbopt's own."""

import math
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import tbopt

CASES = Path(__file__).parent / "cases"
FREE = [-math.inf, math.inf]
CART = {"x": "v", "v": "u"}
AT_REST = {"place": "final(x) == 0", "speed": "final(v) == 0"}


def case(name):
    return tbopt.load(CASES / f"{name}.toml")


def problem(horizon, states, controls, dynamics, running=None, terminal=None, sense=None, **tables):
    """A list as the horizon leaves it free, and a list as a control gives its bounds."""
    objective = {"running": running, "terminal": terminal, "sense": sense}
    return tbopt.Problem.from_dict(
        {
            "horizon": {"bounds": horizon} if isinstance(horizon, list) else horizon,
            "states": states,
            "controls": {name: c if isinstance(c, dict) else {"bounds": c} for name, c in controls.items()},
            "dynamics": dynamics,
            "objective": {key: value for key, value in objective.items() if value},
            **tables,
        }
    )


def vaccination(running="I + 50*u^2", u=(0, 0.9), **tables):
    """An SIR epidemic among 1,000 people."""
    dynamics = {"S": "-4*S*I/1000 - u*S", "I": "4*S*I/1000 - I/2"}
    control = u if isinstance(u, dict) else list(u)
    return problem(20, {"S": 990, "I": 10}, {"u": control}, dynamics, running, **tables)


def lockdown(running, infected=0.01, horizon=200, **tables):
    """An SIR epidemic in fractions and days."""
    dynamics = {"S": "-0.4*(1 - u)*S*I", "I": "0.4*(1 - u)*S*I - 0.15*I"}
    return problem(horizon, {"S": 1 - infected, "I": infected}, {"u": [0, 0.7]}, dynamics, running, **tables)


def changed(original, **tables):
    """A problem with entries merged into some of its tables."""
    data = original.to_dict()
    return tbopt.Problem.from_dict(data | {key: data.get(key, {}) | table for key, table in tables.items()})


def unverified(problem, **options):
    with pytest.raises(tbopt.SolveError) as refusal:
        tbopt.solve(problem, **options)
    return refusal.value.solution


def rerun_exported(solution, rates, start, method="RK45"):
    """SciPy's states at the exported times, with the exported controls joined by straight lines."""
    time, controls = solution.time, np.column_stack(list(solution.controls.values()))
    cuts = [0, *(np.flatnonzero(np.diff(time) == 0) + 1), len(time)]
    states = [np.array([start], float)]
    for first, after in pairwise(cuts):
        t, u = time[first:after], controls[first:after]

        def slopes(now, x, t=t, u=u):
            return rates(now, x, [np.interp(now, t, column) for column in u.T])

        states.append(
            solve_ivp(slopes, t[[0, -1]], states[-1][-1], method, t_eval=t, rtol=1e-9, atol=1e-12).y.T
        )
    return np.vstack(states[1:])
