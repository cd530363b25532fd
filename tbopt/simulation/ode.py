"""Adaptive integration of the model under a policy. It shares nothing with either optimiser.

    dx/dt = f(t, x, u(t)),    x(0) given,        objective = terminal + integral of L(t, x, u(t)) dt

L, and the integrands of the constraints and the outputs, are integrated beside the states. `explicit` is
tried first, and `stiff` takes over where it gives up. Either stops at the Chebyshev points of each piece,
and the states are returned as the polynomials through those values. Pieces are split, and the run repeated,
until `Piecewise.resolving_edges` finds them fine enough. A model with delays or a fractional order goes to
`memory` instead.

States are (times, states). Integrals come in the order: running cost, constraints, outputs.
"""

from dataclasses import dataclass, replace

import numpy as np

from tbopt.common.arrays import Array, Indices, finite_or_zero, midpoints
from tbopt.common.deadline import overdue
from tbopt.errors import SolveError
from tbopt.model import Batch, Model
from tbopt.simulation.breakdown import explain_breakdown, explain_end
from tbopt.simulation.digits import parts_for_digits
from tbopt.simulation.explicit import dormand_prince, negligible_integrals
from tbopt.simulation.instants import instant_values
from tbopt.simulation.memory import MOST_STEPS, stepped
from tbopt.simulation.stiff import Cvodes
from tbopt.trajectory import Piecewise, Policy, Trajectory
from tbopt.trajectory.nodes import chebyshev, merge, spread, subdivide
from tbopt.trajectory.piecewise import Sampler, piece_maxima

# The first pieces, and the most that splitting may add, which bounds the work on a fast oscillation.
_FIRST_PIECES, _MOST_NEW_PIECES = 8, 10_000
# Where the pieces are many and only a rough curve is wanted, a lower degree and so fewer stops will do.
_DEGREE, _ROUGH_DEGREE, _MANY_EDGES, _ROUGH_RESOLUTION = 6, 3, 50, 1e-3
# A peak in the objective is read from the curve, which must then be as good as the objective.
_PEAK_RESOLUTION = 1e-8
# The errors of steps add up, so each gets this fraction of a run's tolerance. Constraints need more room.
_STEP_MARGIN, _CONSTRAINED_STEP_MARGIN = 30, 200
# Rounding puts a stricter step out of reach, and a looser one saves little.
_STEP_TOLERANCES = (1e-13, 1e-7)
# The default of `negligible`, as shares of a state's size. One that starts at 0 has few digits at first.
_NEGLIGIBLE_STATE, _NEGLIGIBLE_FROM_ZERO = 1e-12, 1e-6
# CVODES lacks the spare order of the explicit pair, so it is asked for more, as far as rounding allows.
_STIFF_MARGIN, _STRICTEST_STIFF = 100, 1e-14
# A size from `_rough_sizes` may be far too large, so for CVODES only what is below this share of it is small.
_OF_ROUGH_SIZE = 1e-3
# Shares of the horizon at which rates are sampled. They are uneven, so that no period falls in with them.
_SAMPLE_SHARES = np.array([0.0, 0.13, 0.41, 0.77, 1.0])
_OUT_OF_TIME = "The time ran out during an integration."


class IntegrationError(SolveError):
    """The model cannot be followed to the horizon. The message names the equation, time and state."""


@dataclass(frozen=True, eq=False)
class Run(Trajectory):
    """What a policy does. `objective` is the one minimised; `integrals` are the model's `q`."""

    final: Array
    objective: float
    integrals: Array
    output_integrals: Array
    # The largest values of what the objective has a peak of.
    peaks: Array
    # For each of some times, how many steps the explicit method would have needed to get there.
    step_counts: Array | None = None

    @classmethod
    def of(cls, model: Model, policy: Policy, states: Piecewise, final: Array, totals: Array) -> "Run":
        """The run with these states, and with `totals` as the integrals of the model's `all_integrands`."""
        cost, integrals, output_integrals = np.split(totals, [1, 1 + model.nq])
        run = cls(policy, states, final, np.nan, integrals, output_integrals, np.zeros(0))
        return run.with_objective(model, cost[0])

    def sampler(self, model: Model, function: Batch) -> Sampler:
        """A function of the model's `point` along the run, in the pieces of its states."""
        edges, policy = self.states.edges, self.policy
        middles = midpoints(edges)
        homes = policy.curve.piece_of(middles)

        def sample(pieces: Indices, times: Array) -> Array:
            controls = np.clip(policy.curve.in_pieces(homes[pieces], times), policy.lower, policy.upper)
            within = np.repeat(middles[pieces], times.shape[1])
            point = model.at(times, self.states.in_pieces(pieces, times), controls, policy.horizon, within)
            return function(*point)[0].reshape(*times.shape, -1)

        return sample

    def highest(self, model: Model, function: Batch) -> tuple[Array, Array]:
        """The largest value of each entry of a function of `point`, and when it is reached."""
        heights, when = piece_maxima(self.sampler(model, function), self.states.edges)
        return heights.max(axis=0), when[heights.argmax(axis=0), np.arange(heights.shape[1])]

    def with_objective(self, model: Model, running: float) -> "Run":
        """The run with its peaks and its objective, given the integral of the `running` cost."""
        peaks = self.peaks
        if model.peaks.numel():
            peaks = self.highest(model, model.batch("objective_peaks", lambda: [model.peaked]))[0]
        ending = model.at_end(self.final, self.policy.decisions, self.policy.horizon)
        terminal = model.terminal_cost(*ending, self.integrals, peaks)[0].item()
        if not np.isfinite(terminal):
            raise IntegrationError(undefined_terminal(model, terminal, ending.T))
        return replace(self, objective=running + terminal, peaks=peaks)


def undefined_terminal(model: Model, terminal: float, horizon: float) -> str:
    return f"The terminal objective is {terminal} at t = {model.problem._when(horizon, 6)}."


def step_tolerance(tolerance: float, *, constrained: bool = False) -> float:
    """The error of a step that leaves a whole run far more accurate than `tolerance`.

    Steps are judged by a formula one order lower than the one that is used.
    """
    margin = _CONSTRAINED_STEP_MARGIN if constrained else _STEP_MARGIN
    return float(np.clip(tolerance / margin, *_STEP_TOLERANCES))


def integrate(
    model: Model,
    policy: Policy,
    *,
    tolerance: float = 1e-9,
    resolution: float | None = 1e-7,
    edges: Array | None = None,
    negligible: Array | None = None,
    step_counts: Array | None = None,
    digits: bool = True,
) -> Run:
    """Run the model under `policy`, with `tolerance` as the relative error of each step.

    The states come as polynomials between `edges` and the policy's own. Those pieces are split until the
    polynomials are good to `resolution`; None spares that work where only the totals matter.
    A state keeps its digits down to `EXTINCT`. Below its entry of `negligible` it may go without them where
    they cannot be had, as just after it has left 0. Without `digits`, it keeps them only at the nodes.
    """
    edges, nodes, resolution = first_pieces(model, policy, resolution, edges)
    if model.memory:
        return _run_with_memory(model, policy, edges, tolerance, resolution)
    initial = model.start(policy.decisions)
    negligible = negligible_states(model, policy) if negligible is None else negligible
    most_edges = len(edges) + _MOST_NEW_PIECES
    stiff: _StiffRun | None = None
    while True:
        times = spread(edges, nodes[1:]).ravel()
        if explicit := not stiff and dormand_prince(model, policy, times, tolerance, negligible, step_counts):
            states, totals, step_counts = explicit
            values = by_piece(np.vstack([initial, states]), len(nodes) - 1)
        else:
            stiff = stiff or _StiffRun(model, policy, tolerance, nodes)
            values, totals, step_counts = *stiff.on(edges), None
        curve = Piecewise.through(edges, nodes, values)
        finer = edges if resolution is None else curve.resolving_edges(resolution)
        if digits and resolution is not None:
            finer = merge(finer, subdivide(edges, parts_for_digits(values, resolution)))
        if len(finer) == len(edges) or len(finer) > most_edges:
            break
        edges = finer
    return replace(_run_of(model, policy, curve, values, totals), step_counts=step_counts)


def _run_with_memory(
    model: Model, policy: Policy, edges: Array, tolerance: float, resolution: float | None
) -> Run:
    initial, floors = model.start(policy.decisions), negligible_states(model, policy)
    numbers = model.parameters[None], initial[None]
    steps = stepped(model, policy, edges, *numbers, floors, tolerance, resolution, MOST_STEPS)
    if (reached := steps.edges[-1]) < policy.horizon:
        if overdue():
            raise IntegrationError(_OUT_OF_TIME)
        if len(steps.edges) > MOST_STEPS:
            raise IntegrationError(
                f"The run takes more than {MOST_STEPS:,} steps to reach t = {model.problem._when(reached)}, "
                f"which is the limit for a model with {model.problem._memory}. Shorten the horizon."
            )
        raise IntegrationError(
            explain_end(model, policy, reached, steps.values[-1, -1] if reached else initial)
        )
    return _run_of(model, policy, steps.curve, steps.values, steps.totals[0])


def _run_of(model: Model, policy: Policy, curve: Piecewise, values: Array, totals: Array) -> Run:
    """The run with these `values` at the nodes of its `curve`, from which its instants are read."""
    if model.instants:
        totals[model.instants.rows] = instant_values(model, policy, curve, values, model.parameters)[0]
    return Run.of(model, policy, curve, values[-1, -1], totals)


def negligible_states(model: Model, policy: Policy) -> Array:
    """The default of `negligible`."""
    initial = model.start(policy.decisions)
    sizes = np.abs(initial) if initial.all() else _rough_sizes(model, policy)[0]
    return np.asarray(np.where(initial != 0, _NEGLIGIBLE_STATE, _NEGLIGIBLE_FROM_ZERO) * sizes)


def first_pieces(
    model: Model, policy: Policy, resolution: float | None, edges: Array | None = None
) -> tuple[Array, Array, float | None]:
    """The edges with which a run begins, the nodes in each piece, and the resolution that the model needs."""
    edges = policy.horizon * chebyshev(_FIRST_PIECES) if edges is None else edges
    edges = merge(policy.edges, edges, model.problem._time_rounding)
    if model.forced:
        edges = merge(edges, model.forcing_edges(policy.horizon, policy.decisions))
    if model.peaks.numel():
        resolution = min(resolution or 1.0, _PEAK_RESOLUTION)
    rough = len(edges) > _MANY_EDGES and (resolution or 1) >= _ROUGH_RESOLUTION
    return edges, chebyshev(_ROUGH_DEGREE if rough else _DEGREE), resolution


def by_piece(values: Array, degree: int) -> Array:
    """(pieces, nodes, columns) from values at times at which neighbouring pieces share their edge."""
    starts = np.arange(0, len(values) - 1, degree)
    return np.asarray(values[starts[:, None] + np.arange(degree + 1)])


class _StiffRun:
    """A run by CVODES. On finer edges, only the pieces that were split are run again."""

    def __init__(self, model: Model, policy: Policy, tolerance: float, nodes: Array) -> None:
        self._model, self._policy, self._nodes = model, policy, nodes
        self._tolerance = max(tolerance / _STIFF_MARGIN, _STRICTEST_STIFF)
        self._sizes = _rough_sizes(model, policy)
        self._last: tuple[Array, Array, Array] | None = None

    def on(self, edges: Array) -> tuple[Array, Array]:
        """The states (pieces, nodes, states) and the integrals."""
        if self._last is None:
            values, totals = self._from(self._model.start(self._policy.decisions), edges)
        else:
            old_edges, values, totals = self._last
            homes = np.searchsorted(old_edges, midpoints(edges)) - 1
            values, split = values[homes], np.bincount(homes)[homes] > 1
            for first, beyond in np.flatnonzero(np.diff(split, prepend=False, append=False)).reshape(-1, 2):
                values[first:beyond] = self._from(values[first, 0], edges[first : beyond + 1])[0]
        self._last = edges, values, totals
        return values, totals

    def _from(self, state: Array, edges: Array) -> tuple[Array, Array]:
        """The result of `on` for a run from `state`. Where CVODES fails, an `IntegrationError` says why."""
        model, policy = self._model, self._policy
        times = np.append(edges[0], spread(edges, self._nodes[1:]))
        small, integral_units = (_OF_ROUGH_SIZE * sizes for sizes in self._sizes)
        if run := Cvodes(model, policy, times, self._tolerance, small, integral_units).run(state):
            return by_piece(run[0], len(self._nodes) - 1), run[1]

        def state_at(time: float) -> Array | None:
            """A loose run that is soon given up, since there are many and half of them fail."""
            if time <= times[0]:
                return state
            grid, loosest = np.append(times[times < time], time), _STEP_TOLERANCES[1]
            loose = Cvodes(model, policy, grid, loosest, *self._sizes, digits=False, most_steps=1_000)
            reached = loose.run(state)
            return None if reached is None else reached[0][-1]

        explanation = "" if overdue() else explain_breakdown(model, policy, state_at)
        raise IntegrationError(_OUT_OF_TIME if overdue() else explanation)


def _rough_sizes(model: Model, policy: Policy) -> tuple[Array, Array]:
    """Magnitudes of the states and the integrals, before anything is known of the run."""
    times = policy.horizon * _SAMPLE_SHARES
    sizes = np.abs(model.initial)
    slopes, integrands = model.rates(*model.at(times, model.initial, policy(times), policy.horizon))
    largest = sizes.max() or 1.0
    growth = finite_or_zero(np.abs(slopes).max(axis=0)) * policy.horizon
    fallback = sizes[sizes > 0].min(initial=largest)
    sizes = np.where(sizes > 0, sizes, np.where(growth > 0, np.minimum(growth, largest), fallback))
    totals = finite_or_zero(np.abs(integrands).max(axis=0)) * policy.horizon
    resolvable = np.maximum(totals, negligible_integrals(model, policy))
    return sizes, np.where(totals > 0, resolvable, _NEGLIGIBLE_FROM_ZERO * min(fallback, 1.0))
