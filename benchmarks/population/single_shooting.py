"""What a user could write instead of tbopt: single shooting with RK4, CasADi's gradient and SciPy's SLSQP.

It shares no code with tbopt. From one start it is the rival on plans by period. From many starts, and with
moves that switch a programme on or off for some years, it is the independent search for all but the plain
outbreaks. The variables are shares of their ranges: each period's controls, the decisions, a free horizon,
and a level above the peak.
"""

from typing import Any

import casadi
import numpy as np
from scipy.optimize import minimize

from benchmarks.population.equations import Equations
from benchmarks.population.problems import has_start_up_costs

# A continuous control gets so many periods. The run has at least so many steps, and each period the second.
_PERIODS, _STEPS, _STEPS_IN_A_PERIOD = 40, 160, 4
# Starts for any problem, for a large one, and with start-up costs, where the moves follow.
_STARTS, _STARTS_IF_LARGE, _START_UP_STARTS, _MOVES, _LARGE = 12, 2, 20, 300, 150
_TIGHTENINGS = 4


def best_objective(problem: dict[str, Any], seed: int = 0) -> float:
    """The lowest objective found; infinite if no start led to a policy that keeps the limit."""
    shooting, random = SingleShooting(problem), np.random.default_rng(seed)
    start_up = has_start_up_costs(problem["name"])
    count = _START_UP_STARTS if start_up else _STARTS_IF_LARGE if shooting.size > _LARGE else _STARTS
    starts = [np.full(shooting.size, level) for level in (0.1, 0.9, 0.5)]
    starts += [shooting.random_start(random) for _ in range(count)]
    objective, best = min(map(shooting.solve, starts[:count]), key=lambda end: end[0])
    for _ in range(_MOVES if start_up else 0):
        moved = shooting.solve(shooting.switched(best, random), tolerance=1e-7)
        objective, best = min((objective, best), moved, key=lambda end: end[0])
    return shooting.true_objective(best)


class SingleShooting:
    def __init__(self, problem: dict[str, Any], fewest_steps: int = _STEPS) -> None:
        self._problem, self._controls = problem, len(problem["controls"])
        hold = next(iter(problem["controls"].values())).get("hold")
        self._periods = round(problem["horizon"] / hold) if hold else _PERIODS
        steps = max(_STEPS_IN_A_PERIOD, -(-fewest_steps // self._periods))
        self._equations = equations = Equations(problem)
        if "decisions" in problem:
            self._equations = equations = Equations(problem, ramp=equations.horizon / self._periods / steps)
        self._held, decisions = self._periods * self._controls, len(equations.upper) - self._controls
        self._free, peaked = equations.shortest < equations.horizon, "total" in problem["objective"]
        self.size = self._held + decisions + self._free + peaked

        variables = casadi.MX.sym("shares", self.size)
        policy, horizon = self._policy(variables)
        length = horizon / (self._periods * steps)
        times = length * casadi.DM(np.arange(self._periods * steps)).T
        start = np.append(equations.initial, [0, 0])
        run = self._runge_kutta_step().mapaccum(times.numel())
        states, first, last = run(start, policy[:, np.repeat(range(self._periods), steps)], times, length)
        objective, heights = states[-2, -1], casadi.vcat([first[1, 0], last[1, :].T])
        sizes = casadi.Function("sizes", [variables], [objective, casadi.mmax(heights)])
        self._unit, peak = (abs(float(size)) for size in sizes(0.1))

        used = {
            "final": last[0, -1],
            "integral": states[-1, -1],
            "": casadi.vcat([first[0, ::steps].T, last[0, :].T]),
        }
        rows = used[equations.kind]
        limited = equations.read(equations.watched[1:2])
        if equations.kind != "final" and not casadi.depends_on(limited, equations.x):
            # A budget needs no simulation.
            rows = casadi.Function("spent", [equations.u], [limited])(policy).T
            rows = casadi.sum1(rows) * length * steps if equations.kind else rows
        rows = rows / equations.limit
        if peaked:
            level = 4 * peak * variables[-1]
            objective, rows = objective + level, casadi.vcat([rows, 1 + (heights - level) / peak])
        objective /= self._unit
        self._objective = casadi.Function(
            "f", [variables], [objective, casadi.gradient(objective, variables)]
        )
        self._rows = casadi.Function("g", [variables], [rows])
        self._slopes = casadi.Function("dg", [variables], [casadi.jacobian(rows, variables)])

    def solve(
        self, start: np.ndarray, allowed: float = 1.0, tolerance: float = 1e-10
    ) -> tuple[float, np.ndarray]:
        """The objective and the variables. It is infinite if more than `allowed` of the limit is used."""

        def objective(variables: np.ndarray) -> tuple[float, np.ndarray]:
            value, slopes = self._objective(variables)
            return float(value), slopes.full().ravel()

        limit = {
            "type": "ineq",
            "fun": lambda variables: allowed - self._rows(variables).full().ravel(),
            "jac": lambda variables: -self._slopes(variables).full(),
        }
        options = {"ftol": tolerance, "maxiter": 1000}
        bounds = [(0, 1)] * self.size
        found = minimize(
            objective, start, jac=True, method="SLSQP", bounds=bounds, constraints=limit, options=options
        )
        kept = limit["fun"](found.x).min() > -1e-6 and np.isfinite(found.fun)
        return found.fun * self._unit if kept else np.inf, found.x

    def random_start(self, random: np.random.Generator) -> np.ndarray:
        levels = random.beta(0.6, 0.6, (random.integers(1, self._periods + 1), self._controls))
        held = levels[np.arange(self._periods) * len(levels) // self._periods] * random.uniform(0.2, 1)
        return np.append(held, random.random(self.size - self._held))

    def switched(self, variables: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """With one control off for a stretch of periods if it was on, and else on."""
        moved, first = variables.copy(), random.integers(self._periods)
        held = moved[: self._held].reshape(self._periods, -1)
        stretch = held[first : first + random.geometric(0.4), random.integers(self._controls)]
        stretch[:] = 0.0 if stretch.mean() > 0.05 else random.uniform(0.2, 1)
        return moved

    def true_objective(self, variables: np.ndarray) -> float:
        """The policy's objective by SciPy, after tightening the limit until that run keeps it."""
        equations, allowed = Equations(self._problem), 1.0
        for _ in range(_TIGHTENINGS):
            variables = self.solve(variables, allowed)[1]
            course = self.course(equations, variables)
            if (excess := course.used(equations.kind) / equations.limit - 1) <= 0:
                return course.objective
            allowed -= 1.5 * excess + 1e-9
        return np.inf

    def course(self, equations: Equations, variables: np.ndarray) -> Any:
        policy, horizon = self._policy(casadi.DM(np.clip(variables, 0, 1)))
        return equations.follow(policy.full().T, equations.watched, float(horizon))

    def _policy(self, variables: Any) -> tuple[Any, Any]:
        """(controls and decisions, periods), and the horizon."""
        equations = self._equations
        beyond = self._held + len(equations.upper) - self._controls
        held = casadi.reshape(variables[: self._held], -1, self._periods)
        shares = casadi.vcat([held, casadi.repmat(variables[self._held : beyond, :], 1, self._periods)])
        longer = (equations.horizon - equations.shortest) * variables[beyond] if self._free else 0.0
        return casadi.diag(casadi.DM(equations.upper)) @ shares, equations.shortest + longer

    def _runge_kutta_step(self) -> Any:
        """It gives the states with two integrals, and the limit's left side and the peak at both its ends."""
        equations, h = self._equations, casadi.SX.sym("h")
        watched, u, t = equations.read(equations.watched), equations.u, equations.t
        y = casadi.vcat([equations.x, casadi.SX.sym("integral", 2)])
        f = casadi.Function("f", [y, u, t], [casadi.vcat([equations.rates, watched[:2]]), watched[1:]])
        k1, first = f(y, u, t)
        k2 = f(y + h / 2 * k1, u, t + h / 2)[0]
        k3 = f(y + h / 2 * k2, u, t + h / 2)[0]
        after = y + h / 6 * (k1 + 2 * (k2 + k3) + f(y + h * k3, u, t + h)[0])
        return casadi.Function("step", [y, u, t, h], [after, first, f(after, u, t + h)[1]])
