"""What carries over to a model with delays or a fractional order.

At rest a delayed value equals the present one, and Caputo's derivative of a constant is 0. So the equilibria
are those of the ordinary model with present values, which `without_memory` gives. Near one of them,

    D^alpha y(t) = sum over the delays tau, 0 among them, of J_tau y(t - tau).

Without delays it is stable if each eigenvalue of J has |arg| > alpha pi/2, by Matignon's criterion. With
delays the eigenvalues of the sum of the J_tau decide nothing, but for one case. If no infected state lowers
another, and none swings below 0 by itself, infection follows a renewal equation with a positive kernel. Its
integral is F V^-1 whatever the delays, so R0 keeps its value and is still the threshold. A state with
y' = -a y - b y(t - tau) does not swing if b tau exp(a tau) <= 1/e, since s + a + b exp(-s tau) then has a
real root.
"""

import math
from collections import defaultdict
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import casadi
import numpy as np
from numpy.typing import ArrayLike

from tbopt.analysis.flow import NEGLIGIBLE_SHARE
from tbopt.common.arrays import Array, Mask
from tbopt.expressions.names import FrozenMap
from tbopt.model import Model, model_of
from tbopt.model.model import per_model
from tbopt.problem.memory import with_present_values

if TYPE_CHECKING:
    from tbopt.analysis.system import System


def without_memory(model: Model) -> Model:
    """The ordinary model with the same equilibria."""
    if not (model.problem._delays or model.problem._orders):
        return model
    equations = replace(with_present_values(model.problem.equations), orders=FrozenMap())
    problem = replace(model.problem, equations=equations, _delays=FrozenMap(), _orders=FrozenMap())
    return model.cached("without memory", lambda: model_of(problem)).with_problem(problem)


@per_model
def delays_in_rates(model: Model) -> tuple[bool, bool]:
    """Whether the rates have any delayed value, and whether one of those follows a state."""
    memory, x = model.memory, model.point.x
    rates = model.dynamics[: memory.columns.start]
    used = {i for i in range(model.nx)[memory.columns] if casadi.depends_on(rates, x[i])}
    return bool(used), any(
        used.intersection(memory.lines_of(state)) for state in model.problem.states if used
    )


def turned(roots: ArrayLike, order: float) -> Array:
    """Eigenvalues with their arguments divided by the order, so that the real parts tell the stability."""
    if order == 1:
        return np.asarray(roots)
    return np.asarray(
        np.abs(roots) * np.exp(1j * np.clip(np.angle(np.asarray(roots)) / order, -math.pi, math.pi))
    )


def totals_in_transit(system: "System") -> Array:
    """Those of the system's `totals` that hold only with present values, as people wait out a delay."""
    model, count = system.written, len(system.names)
    random = np.random.default_rng(0)
    states = system.sizes * random.uniform(0.1, 1, (8, count))
    lines = _at_rest(system, system.sizes).x[count:] * random.uniform(0.1, 1, (8, model.nx - count))
    point = system.point(np.hstack([states, lines]), model)
    rates = model.batch("dynamics", lambda: [model.dynamics])(*point)[0][:, :count]
    drift = np.abs(rates @ system.totals.T) > NEGLIGIBLE_SHARE * (np.abs(rates) @ np.abs(system.totals.T))
    return np.asarray(system.totals[drift.any(axis=0)])


def jacobians_by_delay(system: "System", state: Array) -> dict[float, Array]:
    """Each J_tau at an equilibrium. The delays of a delayed definition add up."""
    model, count = system.written, len(state)

    def formulas() -> list[Any]:
        slopes = casadi.jacobian(casadi.vcat([model.dynamics[:count], model.sources]), model.point.x)
        return [casadi.densify(slopes)]

    slopes = model.batch("by_delay", formulas)(*_at_rest(system, state))[0].reshape(model.nx, model.nx).T
    jacobians: dict[float, Array] = defaultdict(lambda: np.zeros((count, count)))
    delays, pending = np.append(np.zeros(count), model.memory.delays), [(0.0, np.eye(model.nx)[:, :count])]
    slopes = np.nan_to_num(slopes)
    while pending:
        delay, changes = pending.pop()
        effects = slopes @ changes
        jacobians[delay] += effects[:count]
        for more in np.unique(model.memory.delays):
            if (later := effects * (delays == more)[:, None]).any():
                pending.append((delay + more, later))
    return jacobians


def swinging(system: "System", jacobians: dict[float, Array]) -> Mask:
    """The infected states that the delays may take below 0, so that R0 has no meaning."""
    own, rounding = np.eye(len(system.names), dtype=bool), NEGLIGIBLE_SHARE * np.abs([*jacobians.values()])
    lowered = (np.array([*jacobians.values()]) < -rounding.max(axis=0)) & ~own & system.infected
    exits = -np.diag(jacobians[0.0])
    losses = {delay: np.maximum(-np.diag(slopes), 0.0) for delay, slopes in jacobians.items() if delay}
    longest = np.max([np.zeros(len(own)), *(delay * (loss > 0) for delay, loss in losses.items())], axis=0)
    pull = sum(np.where(loss > 0, loss * np.exp(exits * delay), 0.0) for delay, loss in losses.items())
    limit = 1 / math.e if system.order == 1 else 0.0
    return np.asarray(system.infected & (lowered.any(axis=(0, 2)) | (pull * longest > limit)))


def _at_rest(system: "System", state: Array) -> Any:
    """The point of the model as it was written, with each delay line at the value of its source."""
    model = system.written
    lines = np.zeros(len(model.memory.lines))
    for _ in model.memory.lines:
        earlier = lines
        lines = model.source_values(*system.point(np.append(state, lines), model))[0][0]
        if np.array_equal(lines, earlier):
            break
    return system.point(np.append(state, lines), model)
