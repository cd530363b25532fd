"""An independent search for the best continuous policy: multiple shooting in logarithms, from many starts.

It shares no code with tbopt. Its controls are constant over equal periods, so it ends a little above
the true optimum. Each figure is that of a real policy, integrated by SciPy, that keeps its limit.
"""

from typing import Any

import casadi
import numpy as np

from benchmarks.population.equations import Equations

# Periods and starts. A run's time grows with the square of the model's size, so models of groups get half.
_EFFORT, _EFFORT_FOR_GROUPS = (80, 16), (40, 8)
_STEPS_IN_A_PERIOD = 3
_TIGHTENINGS = 4


def best_objective(problem: dict[str, Any], seed: int = 0) -> float:
    """The lowest objective found; infinite if no start led to a policy that keeps the limit."""
    periods, count = _EFFORT_FOR_GROUPS if problem["name"].startswith("groups") else _EFFORT
    shooting = _Shooting(problem, periods)
    starts = _starts(count, periods, len(shooting.equations.upper), np.random.default_rng(seed))
    ends = [shooting.solve(shooting.start(shares)) for shares in starts]
    best = np.inf
    for objective, variables in sorted(filter(None, ends), key=lambda end: end[0]):
        # An end that the program itself rates no better, or nearly the same, is not worth a check.
        if objective < best * (1 - 1e-3):
            best = min(best, shooting.true_objective(variables))
    return float(best)


def _starts(count: int, periods: int, controls: int, random: np.random.Generator) -> list[np.ndarray]:
    """Shares of each control's range (periods, controls): constants, one step, and random steps."""
    early = np.arange(periods)[:, None] < np.full(controls, periods / 2)
    starts = [np.full((periods, controls), share) for share in (0.02, 0.25, 0.5, 0.75, 0.98)]
    starts += [np.where(early, 0.98, 0.02), np.where(early, 0.02, 0.98)]
    while len(starts) < count:
        levels = random.beta(0.6, 0.6, (random.integers(1, 7), controls))
        starts.append(np.clip(levels[np.arange(periods) * len(levels) // periods], 0.02, 0.98))
    return starts


class _Shooting:
    """The variables are the states after each period, then the controls as shares of their ranges."""

    def __init__(self, problem: dict[str, Any], periods: int) -> None:
        self._periods = periods
        self.equations = equations = Equations(problem)
        self._kind, self._limit, self._formulas = equations.kind, equations.limit, equations.watched[:2]
        self._unit = equations.follow(equations.upper[None] / 2, self._formulas).totals[0] / 100
        self._logged = equations.initial > 0
        self._first = np.log(np.where(self._logged, equations.initial, 1.0))
        self._period = self._one_period()

        states = casadi.MX.sym("y", len(self._first), periods)
        shares = casadi.MX.sym("u", len(equations.upper), periods)
        reached, totals, levels = self._period.map(periods)(
            casadi.horzcat(self._first, states[:, :-1]), shares
        )
        used = {"": casadi.vec(levels), "final": levels[-1, -1], "integral": casadi.sum2(totals[1, :])}
        program = {
            "x": casadi.veccat(states, shares),
            "f": casadi.sum2(totals[0, :]) / self._unit,
            "g": casadi.veccat(reached - states, used[self._kind] / self._limit),
        }
        # A small first barrier keeps each start in its own basin.
        ipopt = {"print_level": 0, "sb": "yes", "mu_init": 1e-3, "max_iter": 250, "tol": 1e-7}
        quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        self._solver = casadi.nlpsol("shooting", "ipopt", program, {"ipopt": ipopt, **quiet})
        self._states, self._rows = states.numel(), program["g"].numel()

    def _one_period(self) -> Any:
        """Runge-Kutta steps: the next states, the formulas' integrals, and the limit's left side."""
        equations = self.equations
        y, shares = casadi.SX.sym("y", len(self._first)), casadi.SX.sym("u", len(equations.upper))
        # A state that starts at 0 has no logarithm, and is measured in what it becomes unchecked.
        sizes = self._sizes()
        slopes = casadi.vcat([casadi.exp(y[i]) if log else sizes[i] for i, log in enumerate(self._logged)])
        x = slopes * casadi.vcat([1 if log else y[i] for i, log in enumerate(self._logged)])
        formulas = casadi.SX(equations.read(self._formulas))
        plain = casadi.Function("plain", [equations.x, equations.u], [equations.rates, formulas])
        rates, values = plain(x, shares * equations.upper)
        f = casadi.Function("f", [y, shares], [rates / slopes, values])

        step, now, totals, levels = equations.horizon / self._periods / _STEPS_IN_A_PERIOD, y, 0, []
        for _ in range(_STEPS_IN_A_PERIOD):
            k1, q1 = f(now, shares)
            k2, q2 = f(now + step / 2 * k1, shares)
            k3, q3 = f(now + step / 2 * k2, shares)
            k4, q4 = f(now + step * k3, shares)
            now, totals = (
                now + step / 6 * (k1 + 2 * (k2 + k3) + k4),
                totals + step / 6 * (q1 + 2 * (q2 + q3) + q4),
            )
            levels.append(q1[1])
        # Where the limit does not mention a control, a period's start repeats the end of the one before.
        levels = [*levels[not casadi.depends_on(formulas[1], equations.u) :], f(now, shares)[1][1]]
        return casadi.Function("period", [y, shares], [now, totals, casadi.vcat(levels)])

    def _sizes(self) -> list[float]:
        names = self.equations.state_names
        return self.equations.follow(0 * self.equations.upper[None], names).values.max(axis=0).tolist()

    def start(self, shares: np.ndarray) -> np.ndarray:
        states = self._period.mapaccum(self._periods)(self._first, shares.T)[0].full()
        return np.append(states.T, shares)

    def solve(self, start: np.ndarray, allowed: float = 1.0) -> tuple[float, np.ndarray] | None:
        """`allowed` is the share of the limit that may be used."""
        is_state, is_defect = np.arange(len(start)) < self._states, np.arange(self._rows) < self._states
        found = self._solver(
            x0=start,
            lbx=np.where(is_state, -np.inf, 0.0),
            ubx=np.where(is_state, np.inf, 1.0),
            lbg=np.where(is_defect, 0.0, -np.inf),
            ubg=np.where(is_defect, 0.0, allowed),
        )
        converged = self._solver.stats()["success"]
        return (float(found["f"]) * self._unit, found["x"].full().ravel()) if converged else None

    def true_objective(self, variables: np.ndarray) -> float:
        """The policy's objective by SciPy, after tightening the limit until that run keeps it."""
        allowed = 1.0
        for _ in range(_TIGHTENINGS):
            shares = np.clip(variables[self._states :].reshape(self._periods, -1), 0, 1)
            course = self.equations.follow(shares * self.equations.upper, self._formulas)
            excess = course.used(self._kind) / self._limit - 1
            if excess <= 0:
                return float(course.totals[0])
            allowed -= 1.5 * excess + 1e-7
            if (again := self.solve(variables, allowed)) is None:
                break
            variables = again[1]
        return np.inf
