"""What each q = at(g, s) adds to Pontryagin's conditions. With its costate k = dPhi/dq,

    costate(s-) - costate(s+) = k dg/dx,

which is the condition at an interior point. The objective's slope by a decision, or by a held control in the
period of s, gains k dg/du, and that by a free horizon gains k dg/dT.
"""

from typing import NamedTuple

import casadi
import numpy as np

from tbopt.common.arrays import Array, Mask, finite_or_zero
from tbopt.model import Batch, Model, Point, per_model
from tbopt.model.constraints import each_depends_on
from tbopt.simulation.instants import instant_points
from tbopt.trajectory import Trajectory


class InstantSlopes(NamedTuple):
    """For each instant that steers: its time, its value g, and g's slopes as (instants, columns).

    It is `fixed` unless it follows the horizon.
    """

    times: Array
    fixed: Mask
    values: Array
    by_state: Array
    by_control: Array
    by_horizon: Array

    def weighted(self, model: Model, integral_costates: Array) -> "InstantSlopes":
        """Multiply the slopes by k."""
        k = integral_costates[model.instants.steering, None]
        return InstantSlopes(*self[:3], *(k * slopes for slopes in self[3:]))

    def pulls(self, model: Model, times: Array, weights: Array, horizon: float) -> Array:
        """Spread each slope by a held control over its period's quadrature points, as a term of dH/du."""
        pulls, after = np.zeros((len(times), model.nu)), self.times + model.beside(horizon)
        for j in np.flatnonzero(self.by_control.any(axis=0) & ~model.controls.decided).tolist():
            periods, own = (model.controls.period_of(j, when, horizon) for when in (times, after))
            lengths = np.bincount(periods, weights)
            pulls[:, j] = (np.bincount(own, self.by_control[:, j], len(lengths)) / lengths)[periods]
        return pulls

    def sizes(self, states: Array, controls: Array) -> Array:
        """Find how large each value is, or would be if no terms cancelled, for variables of these sizes."""
        terms = np.hstack([self.by_state * states, self.by_control * controls])
        return np.asarray(np.fmax(np.abs(self.values), finite_or_zero(np.abs(terms)).sum(axis=1)))


def slopes_along(model: Model, run: Trajectory) -> InstantSlopes:
    """Evaluate them on a run or a candidate."""
    if not (count := len(model.instants.steering)):
        columns = (np.zeros((0, size)) for size in (model.nx, model.nu, 1))
        return InstantSlopes(np.zeros(0), np.zeros(0, bool), np.zeros(0), *columns)
    point = instant_points(model, run.policy)
    times = point.t[:count]
    return slopes_at(
        model,
        point._replace(t=times, x=run.states(times, from_left=True), u=point.u[:count], m=point.m[:count]),
    )


def slopes_at(model: Model, point: Point) -> InstantSlopes:
    """Evaluate them at a `point` with a row for each."""
    batch, fixed = _slopes(model)
    values, *slopes = batch(*map(np.ravel, point[1:]))
    return InstantSlopes(point.t, fixed, values[0], *(part.reshape(len(fixed), -1) for part in slopes))


@per_model
def _slopes(model: Model) -> tuple[Batch, Mask]:
    point, values = model.instants.apart(model.point)
    arguments = [casadi.vec(symbols) for symbols in point[1:]]
    slopes = [casadi.gradient(casadi.sum1(values), symbols) for symbols in arguments[:2]]
    outputs = map(casadi.densify, [values, *slopes, casadi.jacobian(values, point.T)])
    return Batch("instant_slopes", arguments, list(outputs)), ~each_depends_on(point.t, point.T)
