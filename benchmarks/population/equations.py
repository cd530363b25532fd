"""A generated problem's formulas in CasADi, and their integration by SciPy, with none of tbopt's code."""

import re
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
from scipy.integrate import solve_ivp

_SAMPLES_IN_A_PERIOD = 25
_FUNCTIONS = {"exp": casadi.exp, "sqrt": casadi.sqrt, "min": casadi.fmin}


@dataclass(frozen=True)
class Course:
    """What a policy does. `values` is (samples, formulas), and `totals` are the formulas' integrals."""

    values: np.ndarray
    totals: np.ndarray

    def used(self, kind: str) -> float:
        """The left side of a limit of this `kind` on the second formula."""
        return {"": self.values[:, 1].max(), "final": self.values[-1, 1], "integral": self.totals[1]}[kind]

    @property
    def objective(self) -> float:
        """For the formulas that `Equations.watched` lists."""
        return float(self.totals[0] + self.values[:, 2].max())


class Equations:
    """`problem` is in the form that `Problem.from_dict` takes, as the generator writes it.

    The decisions follow the controls in `u`. A `step` rises over the time `ramp`, which fixed steps need in
    order to feel a start day move.

    Attributes:
        watched: The running cost, the left side of the limit, and what the objective has the peak of.
        kind, limit: See `parts_of`. A problem without a limit gets one that always holds.
    """

    def __init__(self, problem: dict[str, Any], ramp: float = 1e-12) -> None:
        horizon = problem["horizon"]
        self.shortest, self.horizon = horizon["bounds"] if isinstance(horizon, dict) else (horizon, horizon)
        self.state_names = list(problem["states"])
        self.initial = np.array(list(problem["states"].values()), float)
        chosen = problem["controls"] | problem.get("decisions", {})
        self.upper = np.array([control["bounds"][1] for control in chosen.values()], float)
        self.t, self.x = casadi.SX.sym("t"), casadi.SX.sym("x", len(self.initial))
        self.u = casadi.SX.sym("u", len(self.upper))
        self._scope = _FUNCTIONS | problem["parameters"] | {"t": self.t}
        self._scope["step"] = lambda x: casadi.fmin(casadi.fmax(0.5 + x / ramp, 0), 1)
        self._scope |= zip(problem["states"], casadi.vertsplit(self.x), strict=True)
        self._scope |= zip(chosen, casadi.vertsplit(self.u), strict=True)
        for name, series in problem.get("series", {}).items():
            self._scope[name] = casadi.pw_lin(self.t, casadi.DM(series["times"]), casadi.DM(series["values"]))
        for name, formula in problem["definitions"].items():
            self._scope[name] = self.read([formula])
        self.rates = self.read([problem["dynamics"][name] for name in problem["states"]])

        rules = [parts_of(rule) for rule in problem.get("constraints", {}).values()]
        self.kind, limited, self.limit = rules[0] if rules else ("final", "0", 1.0)
        objective = {"running": "0", "total": "peak(0)"} | problem.get("objective", {})
        self.watched = [objective["running"], limited, objective["total"].removeprefix("peak")]

    def read(self, formulas: list[str]) -> Any:
        # These are the generator's own formulas, never a user's.
        values = (eval(formula.replace("^", "**"), {}, self._scope) for formula in formulas)
        return casadi.SX(casadi.vcat(list(values)))

    def follow(self, policy: np.ndarray, formulas: list[str], horizon: float | None = None) -> Course:
        """`policy` is (equal periods, controls)."""
        both, count, state, floors = self._beside_the_states(formulas)
        length, values = (horizon or self.horizon) / len(policy), []
        for period, control in enumerate(policy):

            def slopes(time: float, y: np.ndarray, control: np.ndarray = control) -> np.ndarray:
                return both(time, y[:count], control).full().ravel()

            times = length * np.linspace(period, period + 1, max(_SAMPLES_IN_A_PERIOD, 2000 // len(policy)))
            path = solve_ivp(slopes, times[[0, -1]], state, "DOP853", times, rtol=1e-10, atol=floors).y
            state = path[:, -1]
            values.append(both(times[None], path[:count], control).full()[count:].T)
        return Course(np.vstack(values), state[count:])

    def follow_curve(self, times: np.ndarray, controls: np.ndarray, formulas: list[str]) -> Course:
        """Under `controls` (times, controls) joined by straight lines. A time is repeated at each jump."""
        both, count, start, floors = self._beside_the_states(formulas)
        states = [start]
        for i, step in enumerate(np.diff(times)):

            def slopes(share: float, y: np.ndarray, i: int = i, step: float = step) -> np.ndarray:
                control = (1 - share) * controls[i] + share * controls[i + 1]
                return step * both(times[i] + share * step, y[:count], control).full().ravel()

            path = solve_ivp(slopes, [0, 1], states[-1], rtol=1e-8, atol=floors, first_step=1).y
            states.append(path[:, -1])
        values = both(times[None], np.array(states)[:, :count].T, controls.T).full()[count:].T
        return Course(values, states[-1][count:])

    def _beside_the_states(self, formulas: list[str]) -> tuple[Any, int, np.ndarray, np.ndarray]:
        """The rates of the states and the integrals, the number of states, all their starts and floors."""
        rates = casadi.vcat([self.rates, self.read(formulas)])
        start = np.append(self.initial, np.zeros(len(formulas)))
        # Infections keep their digits however few they become. What starts at 0 has none to keep.
        floors = np.where(start > 0, 1e-30, 1e-9)
        return casadi.Function("both", [self.t, self.x, self.u], [rates]), len(self.initial), start, floors


def parts_of(rule: str) -> tuple[str, str, float]:
    """A limit's kind ("integral", "final" or "" for at all times), its formula and its right side."""
    left, right = rule.split(" <= ")
    wrapped = re.fullmatch(r"(integral|final)\((.*)\)", left)
    return (wrapped[1], wrapped[2], float(right)) if wrapped else ("", left, float(right))
