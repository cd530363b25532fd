"""The same problems in YAPSS, a pseudospectral package on IPOPT, with a simulated guess and scaling."""

import itertools
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import yapss
from scipy.integrate import solve_ivp

from benchmarks.equations import PlainModel

# Each maps equal steps from 0 to 1 to the edges of a mesh, and is named for where they crowd.
GRADINGS = {
    "uniform": lambda s: s,
    "the start": lambda s: s**2,
    "the very start": lambda s: s**3,
    "the end": lambda s: 1 - (1 - s) ** 2,
    "both ends": lambda s: (1 - np.cos(np.pi * s)) / 2,
}
# What tbopt asks of MUMPS, offered to YAPSS too: no scaling or refinement of a well-scaled program.
_LEAN_ALGEBRA = {
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 6,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
    "fast_step_computation": "yes",
}
_MOST_ITERATIONS = 100


@dataclass(frozen=True)
class PeerSettings:
    """`level` places the constant controls of the guess between their bounds, from 0 to 1."""

    method: str
    segments: int
    points: int
    grading: str
    tolerance: float = 1e-8
    barrier: str = "adaptive"
    level: float = 0.5
    lean: bool = True

    @property
    def edges(self) -> np.ndarray:
        """As shares of the horizon."""
        return GRADINGS[self.grading](np.linspace(0, 1, self.segments + 1))

    def __str__(self) -> str:
        grading = "uniform" if self.grading == "uniform" else f"denser at {self.grading}"
        return (
            f"{self.method.upper()}, {self.segments} × {self.points} points, {grading}, "
            f"tol {self.tolerance:g}, {self.barrier} barrier, guess at {self.level:.0%} of the range"
            + ", lean MUMPS"
            * self.lean
        )


@dataclass(frozen=True)
class Guess:
    """A run under constant controls. `states` and `controls` have a row for each."""

    time: np.ndarray
    states: np.ndarray
    controls: np.ndarray
    cost: float


def simulated_guess(model: PlainModel, level: float) -> Guess:
    controls = model.lower + level * (model.upper - model.lower)
    time = model.horizon * GRADINGS["both ends"](np.linspace(0, 1, 101))
    run = solve_ivp(
        lambda _, y: model.dynamics_and_cost(y[:-1], controls),
        (0, model.horizon),
        [*model.initial, 0.0],
        method="LSODA",
        t_eval=time,
        rtol=1e-8,
    )
    return Guess(time, run.y[:-1], np.outer(controls, np.ones_like(time)), float(run.y[-1, -1]))


def solve(model: PlainModel, guess: Guess, settings: PeerSettings) -> float:
    """State the problem and solve it on one mesh. The objective, or NaN if IPOPT does not converge."""
    solution = _solution(model, guess, settings)
    return float(solution.objective) if solution.nlp_info.ipopt_status in (0, 1) else math.nan


def cost_of_policy(model: PlainModel, guess: Guess, settings: PeerSettings) -> float:
    """What the controls really cost: each segment's polynomial, kept within the bounds and simulated."""
    phase, exponents = _solution(model, guess, settings).phase[0], np.arange(settings.points)

    def rates(share: float, y: np.ndarray, powers: np.ndarray, half: float) -> np.ndarray:
        controls = np.minimum(np.maximum(share**exponents @ powers, model.lower), model.upper)
        return half * np.array(model.dynamics_and_cost(y.tolist()[:-1], controls.tolist()))

    # Lobatto segments share their end points.
    stride = settings.points - (settings.method == "lgl")
    y = np.append(model.initial, 0.0)
    for segment, (start, end) in enumerate(itertools.pairwise(model.horizon * settings.edges)):
        own = slice(segment * stride, segment * stride + settings.points)
        shares = 2 * (phase.time_c[own] - start) / (end - start) - 1
        powers = np.linalg.solve(np.vander(shares, increasing=True), phase.control[:, own].T)
        half = (end - start) / 2
        y = solve_ivp(rates, (-1, 1), y, "LSODA", args=(powers, half), rtol=1e-10, atol=1e-10).y[:, -1]
    return float(y[-1])


def _solution(model: PlainModel, guess: Guess, settings: PeerSettings) -> yapss.Solution:
    problem = _stated(model)
    start, scale = problem.guess.phase[0], problem.scale.phase[0]
    start.time, start.state, start.control = guess.time, guess.states, guess.controls
    start.integral = [guess.cost]
    scale.state = scale.dynamics = np.abs(guess.states).max(axis=1)
    scale.control, scale.integral, scale.time = model.upper - model.lower, [guess.cost], model.horizon
    problem.scale.objective = guess.cost

    problem.spectral_method = settings.method
    problem.mesh.phase[0].fraction = np.diff(settings.edges).tolist()
    problem.mesh.phase[0].collocation_points = [settings.points] * settings.segments
    for name, value in _ipopt_options(settings).items():
        setattr(problem.ipopt_options, name, value)
    with warnings.catch_warnings():
        # The status tells of a failure; a refused option must not pass unseen.
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", "Ipopt refused option")
        return problem.solve()


def _stated(model: PlainModel) -> yapss.Problem:
    def continuous(arg: Any) -> None:
        phase = arg.phase[0]
        *rates, cost = model.dynamics_and_cost(phase.state, phase.control)
        phase.dynamics[:] = rates
        phase.integrand[0] = cost

    def objective(arg: Any) -> None:
        arg.objective = arg.phase[0].integral[0]

    problem = yapss.Problem(name="benchmark", nx=[len(model.initial)], nu=[len(model.lower)], nq=[1])
    problem.functions.continuous, problem.functions.objective = continuous, objective
    problem.derivatives.method, problem.derivatives.order = "auto", "second"
    bounds = problem.bounds.phase[0]
    bounds.initial_time.lower = bounds.initial_time.upper = 0.0
    bounds.final_time.lower = bounds.final_time.upper = model.horizon
    bounds.initial_state.lower = bounds.initial_state.upper = model.initial
    bounds.control.lower, bounds.control.upper = model.lower, model.upper
    return problem


def _ipopt_options(settings: PeerSettings) -> dict[str, Any]:
    return {
        "print_level": 0,
        "sb": "yes",
        "timing_statistics": "no",
        "max_iter": _MOST_ITERATIONS,
        "mu_strategy": settings.barrier,
        "tol": settings.tolerance,
        # These three are in the problem's own units, and would keep IPOPT going after `tol` is met.
        "constr_viol_tol": 1e10,
        "compl_inf_tol": 1e10,
        "dual_inf_tol": 1e10,
        **(_LEAN_ALGEBRA if settings.lean else {}),
    }
