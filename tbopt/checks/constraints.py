"""Whether a run keeps its constraints, which of them bind, and what each costs."""

from dataclasses import dataclass

import numpy as np

from tbopt.checks.candidate import Candidate
from tbopt.checks.scales import end_values, path_values
from tbopt.model import Array, Model
from tbopt.simulation.ode import Run
from tbopt.trajectory.nodes import chebyshev, gauss, spread

# A constraint with less relative room than this is reported as binding.
_TIGHT = 1e-5


@dataclass(frozen=True)
class ConstraintReport:
    """One constraint under the policy.

    `value` is its left side; for one that holds at all times, where it comes closest to its limit.
    `shadow_price` is the optimum's derivative by its right side. `during` lists when it binds.
    """

    value: float
    violation: float
    binds: bool
    shadow_price: float
    during: tuple[tuple[float, float], ...] = ()


def report_constraints(
    model: Model, candidate: Candidate, run: Run, integral_sizes: Array
) -> tuple[dict[str, ConstraintReport], float]:
    """Each constraint's report, and by how much the objective gains or loses from missing their limits."""
    if not model.constrained:
        return {}, 0.0
    horizon, edges, nodes = run.policy.horizon, run.states.edges, chebyshev(24)
    times = spread(edges, nodes).ravel()
    reports = {}

    left, excess, scale = path_values(
        model, times, run.states.on(edges, nodes), run.policy.on(edges, nodes), horizon
    )
    prices = np.zeros(len(model.path))
    if (density := candidate.path_multipliers) is not None:
        points, weights = gauss(density.degree + 1)
        prices = np.diff(density.edges) @ (weights @ density.at_nodes(points))
    for i, name in enumerate(model.path.names):
        relative = (np.abs(excess[:, i]) if model.path.equal[i] else excess[:, i]) / scale[i]
        worst = int(np.argmax(relative))
        changes = np.diff((relative > -_TIGHT).astype(int), prepend=0, append=0)
        during = tuple(zip(times[changes[:-1] > 0].tolist(), times[changes[1:] < 0].tolist(), strict=True))
        price = -model.sign * model.path.direction[i] * prices[i]
        reports[name] = _report(left[worst, i], relative[worst], price, during)

    sizes = np.append(run.states.sizes(), integral_sizes)
    (left,), (excess,), scale = end_values(model, run.final, run.integrals, sizes, horizon)
    for i, name in enumerate(model.end.names):
        price = -model.sign * model.end.direction[i] * candidate.end_multipliers[i]
        reports[name] = _report(
            left[i], (abs(excess[i]) if model.end.equal[i] else excess[i]) / scale[i], price
        )
    missed = float(np.abs(candidate.end_multipliers * excess).sum())
    return {name: reports[name] for name in model.problem.equations.constraints} | reports, missed


def _report(
    value: float, relative: float, price: float, during: tuple[tuple[float, float], ...] = ()
) -> ConstraintReport:
    binds = bool(relative > -_TIGHT)
    violation = float(np.maximum(relative, 0.0))
    return ConstraintReport(float(value), violation, binds, float(price) if binds else 0.0, during)
