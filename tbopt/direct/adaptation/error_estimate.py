"""Where on a mesh each kind of error arises.

Between its collocation points, the polynomial x misses the dynamics f by the defect r = f(x, u) - dx/dt. To
first order, that moves the objective by the defect weighted with the costate, which is the dual-weighted
residual of Becker and Rannacher (2001). With the quadrature's own error, an interval's part is

    objective    |integral of (running + costate . r) - the program's quadrature of running|

and the same for the constraints' integrals, with their costates. The other estimates are our own:

    optimality   the interval's part of the Pontryagin residual (see `checks.pontryagin`)
    costates     the part of that residual which is due to errors in the method's costates
    controls     for smooth controls, the sum of ((u - the u that minimises H) / size of u)^2 over the nodes,
                 each weighted by its share of the horizon, but by no less than 0.005
    breaks       the decisions' part of that residual, where they move a break. It is of first order in the
                 curves' values at single times, so it is shared out by h^(degree + 1), as their error is
    states       the largest |integral of r| / size of x, over 1 + h * the state's own rate of decay,
                 and times the factor by which the state has yet to grow

The integrals are taken at the Gauss nodes of the checks. Each estimate is (intervals,), and is in units of
the `target` accuracy. They only place the intervals: the checks decide when to stop.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tbopt.checks.improvement import GAIN_MARGIN, improvement
from tbopt.checks.pontryagin import Residuals
from tbopt.common.arrays import TINY, Array, Indices, Mask, finite_or_zero, midpoints
from tbopt.direct.nlp.collocation import Collocation
from tbopt.direct.nlp.mesh import Form
from tbopt.direct.nlp.scaling import growth_ahead
from tbopt.model.model import Model

# However brief, an error in a control counts as if it lasted this share of the horizon.
_LEAST_SHARE = 5e-3
# A control is measured against its own size, but against no less than this share of its range.
_LEAST_SIZE = 1e-2
# A layer is taken to have so many times its share of an error.
_IN_A_LAYER = 10
# An estimate that is larger, or is no number, is replaced by this one, which can still be summed.
_HOPELESS = 1e30
# No total is spread out beyond this, which already gives an interval its most parts.
_LARGEST_TOTAL = 1e9


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """Each interval's share of several errors, as multiples of what the target allows."""

    model: Model
    solved: Collocation
    measured: Residuals
    control_sizes: Array
    target: float

    @cached_property
    def objective(self) -> Array:
        """The effect on the re-run's objective."""
        return np.fmin(np.abs(self._missed) / self._allowed, _HOPELESS)

    @cached_property
    def optimality(self) -> Array:
        """The Pontryagin residual that the method's own costates show."""
        lost = GAIN_MARGIN * self._inherent_gain + self.measured.slackness
        return np.fmin(self._sums(lost) / self._allowed, _HOPELESS)

    @cached_property
    def costates(self) -> Array:
        """The rest of that residual, put where the costates' error arose and not where it shows."""
        damping = self._damped.sum(axis=1) / np.diff(self.measured.edges)[:, None]
        defects = self._sums((self.measured.costate_defects * damping)[:, None]) * self.measured.state_sizes
        rest = GAIN_MARGIN * self._sums(self.measured.gain - self._inherent_gain) / self._allowed
        # What gathers in a layer has arisen there, since a fast state carries no error far.
        shares = self.solved.mesh.widths / self.solved.mesh.horizon
        local = rest * (self._layers & (rest > _IN_A_LAYER * shares * rest.sum()))
        arisen = scaled_to(np.nan_to_num(np.abs(defects).sum(axis=1)), (rest - local).sum())
        return np.asarray(np.fmin(arisen + local, _HOPELESS))

    @cached_property
    def controls(self) -> Array:
        """The mean square error of the controls that the Hamiltonian determines."""
        model, measured, mesh = self.model, self.measured, self.solved.mesh
        # Without curvature, the slightest slope gives a step all the way to a bound.
        smooth = mesh.scheme.in_form(model, Form.NODAL) & (measured.curvatures > 0)
        ranges = finite_or_zero(model.controls.widths)
        steps = np.where(smooth, measured.steps / np.maximum(self.control_sizes, _LEAST_SIZE * ranges), 0.0)
        shares = np.maximum(measured.weights / mesh.horizon, _LEAST_SHARE)[:, :, None]
        return np.asarray(np.fmin(self._sums(steps**2 * shares).max(axis=1) / self.target, _HOPELESS))

    @cached_property
    def breaks(self) -> Array:
        """What moving a break seems to gain."""
        mesh, gain = self.solved.mesh, self.measured.decision_gain if self.model.breaks.moving.any() else 0.0
        shape = (mesh.widths / mesh.horizon) ** (mesh.degree + 1)
        # A fast state has a layer beside a break, in which its curve is far worse than that.
        beside = np.isin(mesh.edges, mesh.knots[mesh.events >= 0])
        shape = shape + (self._layers & (beside[1:] | beside[:-1])) * shape.sum() * _IN_A_LAYER
        return scaled_to(shape, GAIN_MARGIN * gain / self._allowed)

    @cached_property
    def states(self) -> Array:
        """The local error of the states, and of the constraints' integrals."""
        measured = self.measured
        defects = self._sums(measured.state_defects * self._damped) / measured.state_sizes
        defects *= growth_ahead(self.solved.candidate.states(self.solved.mesh.edges), self.model.initial)
        both = np.hstack([defects, self._missed_integrals / (measured.integral_sizes + TINY)])
        return np.asarray(np.fmin(np.abs(both).max(axis=1) / self.target, _HOPELESS))

    @property
    def _allowed(self) -> float:
        return self.target * self.measured.objective_scale

    @cached_property
    def _missed(self) -> Array:
        measured = self.measured
        # To first order, a defect in the dynamics moves the objective by itself times the costate.
        weighted = measured.running + (measured.costates * measured.state_defects).sum(axis=2)
        costs = self._sums(weighted * measured.weights) - self.solved.costs
        return costs + self._missed_integrals @ measured.integral_costates

    @cached_property
    def _missed_integrals(self) -> Array:
        measured = self.measured
        return self._sums(measured.integrands * measured.weights[:, :, None]) - self.solved.integrals

    @cached_property
    def _inherent_gain(self) -> Array:
        """The gain that is there under the method's own costates too, and so is not their fault."""
        measured = self.measured
        if not measured.suboptimality > self.target:
            return measured.gain
        costates = self.solved.candidate.costates(measured.points.point.t)
        uncorrected = improvement(self.model, replace(measured.points, costates=costates))
        return np.minimum(measured.gain, uncorrected.gain.reshape(measured.gain.shape))

    @cached_property
    def _damped(self) -> Array:
        """Quadrature weights by state. A fast state forgets most of a defect before the interval ends."""
        decay = self.measured.stiffness * np.diff(self.measured.edges)[:, None, None]
        return self.measured.weights[:, :, None] / (1 + decay)

    @cached_property
    def _layers(self) -> Mask:
        """The intervals that are long enough for some state to settle in a layer within them."""
        return self._sums(self.measured.stiffness.max(axis=2) * self.measured.weights) > 1

    @cached_property
    def _first_pieces(self) -> Indices:
        edges, mesh = self.measured.edges, self.solved.mesh
        return np.minimum(np.searchsorted(midpoints(edges), mesh.edges[:-1]), len(edges) - 2)

    def _sums(self, values: Array) -> Array:
        """Sum (pieces, nodes, ...) to (intervals, ...)."""
        return np.add.reduceat(values.sum(axis=1), self._first_pieces)


def scaled_to(shape: Array, total: float) -> Array:
    """Share `total` among the intervals in proportion to `shape`."""
    return np.asarray(shape * (min(total, _LARGEST_TOTAL) / shape.sum())) if shape.sum() > 0 else shape
