"""Many runs at once: one policy and one set of breaks, with other parameters and initial states in each.

This is the Dormand-Prince pair of `explicit`, with each operation done on all members together. They stop at
the same times, the nodes of `ode`, and between those each has its own steps. A step passes if

    |error| <= tolerance * (max(|x|, |x_new|) + floor)          for every state,
    |error| <= tolerance / 10 * (the largest |q| so far + floor)     for every integral.

What leaves 0 has no digits at first. Until the next stop its floor is a tenth of what the first attempt gave,
which must prove no more than its true value there. An integral's floor also has `negligible_integrals`. So
the rule is nowhere looser than that of a single run. A member that cannot meet it cheaply is left out, to be
run by `ode.integrate`: one that is stiff, breaks down or dies out. Members with delays or a
fractional order share those, and the steps of `memory`. If one of them breaks down, all are left out.

Arrays that are stepped are (states and then integrals, members).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import casadi
import numpy as np

from tbopt.common.arrays import EXTINCT, TINY, WHOLE_STEPS, Array, Indices, Mask, finite_or_zero, midpoints
from tbopt.model import Model, per_model
from tbopt.model.calls import FEWEST_FORCED_STEPS
from tbopt.model.vectorised import Vectorised
from tbopt.simulation import explicit
from tbopt.simulation.digits import parts_for_digits
from tbopt.simulation.instants import instant_values
from tbopt.simulation.memory import stepped
from tbopt.simulation.ode import Run, by_piece, first_pieces, integrate, negligible_states
from tbopt.trajectory import Piecewise, Policy
from tbopt.trajectory.nodes import merge, spread, subdivide

# A step of a cohort takes about as long as one step in each of so many single runs, however few take it.
FEWEST_MEMBERS = 100
# Runs with memory take the shortest steps that any of them needs, and more than these gain nothing.
MOST_WITH_MEMORY = 128
# They need more steps than this if some are stiff or break down, and single runs then cost less.
_MOST_STEPS_WITH_MEMORY = 1_000
# Over fewer members than this, CasADi's map is quicker than NumPy.
_FEWEST_FOR_NUMPY = 300
# The states at all stops are kept, and this many numbers are 80 MB.
_MOST_NUMBERS = 10_000_000
# Members may need pieces in different places, as each does at a kink of its own. Single runs then cost less.
_MOST_NEW_PIECES = 300
# A member may be this many steps ahead of its share of `MOST_EXTRA_STEPS`.
_STEPS_IN_ADVANCE = 500
# The usual margin and limits on the change from one step to the next.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 5.0
_FLOOR_SHARE = 0.1
# Fewer integrals than this cost less to step in all members than one more single run does.
_WORTH_A_RUN = 4
# From the slopes of a step to its change and its error.
_WEIGHTS = np.array([[*explicit.BUTCHER_ROWS[-1], 0.0], explicit.ERROR_WEIGHTS])


@dataclass(frozen=True, eq=False)
class Cohort:
    """The runs of some `members`. Each other array has a row for each of them.

    The columns of `states` are the first member's states, then the second's, and so on. `totals` are the
    integrals of the model's `all_integrands`.
    """

    policy: Policy
    members: Indices
    states: Piecewise
    final: Array
    totals: Array

    def at(self, times: Array) -> Array:
        """The states (times, members, states) at rising times. Each piece's many columns are read once."""
        pieces = self.states.piece_of(times)
        parts = [self.states.in_pieces(i, times[None, pieces == i])[0] for i in np.unique(pieces)[:, None]]
        return np.concatenate(parts).reshape(len(times), *self.final.shape)

    def run(self, row: int, model: Model) -> Run:
        """One member's run, given the model with its numbers."""
        own = self.states.coefficients[:, :, row * model.nx : (row + 1) * model.nx]
        states = replace(self.states, coefficients=np.ascontiguousarray(own))
        return Run.of(model, self.policy, states, self.final[row], self.totals[row])


def cohort_size(model: Model, policy: Policy, resolution: float) -> int:
    """How many members to run at once, so that their curves fit in memory even after some splitting."""
    if model.memory:
        return MOST_WITH_MEMORY
    edges, nodes, _ = first_pieces(model, policy, resolution)
    return max(_MOST_NUMBERS // ((len(edges) + _MOST_NEW_PIECES) * len(nodes) * model.nx), FEWEST_MEMBERS)


def integrate_together(
    model: Model,
    policy: Policy,
    parameters: Array,
    initial: Array,
    *,
    tolerance: float,
    resolution: float,
    short_steps: bool,
    stop: Callable[[], bool],
) -> Cohort | None:
    """Run `policy` from each row of `initial` with that row of `parameters`, as `integrate` would.

    The breaks and the forcing must be those of `model` in all. `short_steps` is for a model that may have
    pulses which its `forcing_edges` cannot show. It gives None if no member is left, or once told to `stop`.
    """
    edges, nodes, finest = first_pieces(model, policy, resolution)
    assert finest is not None
    if model.memory:
        return _with_memory(model, policy, edges, parameters, initial, tolerance, finest)
    most_edges, members = len(edges) + _MOST_NEW_PIECES, np.arange(len(initial))
    longest = policy.horizon / (FEWEST_FORCED_STEPS if short_steps else 1)
    # One run gives the integrals that are the same in all, such as budgets, but for the running cost.
    own = np.append(True, model.differing(model.all_integrands, parameters)[1:])
    own |= (~own).sum() < _WORTH_A_RUN
    while len(edges) <= most_edges:
        stops = np.append(0.0, spread(edges, nodes[1:]))
        steps = _Steps(model, policy, own, parameters[members], initial[members], tolerance, longest)
        states = np.empty((len(stops), len(members), model.nx))
        states[0] = initial[members]
        pieces, modes = policy.curve.piece_of(midpoints(stops)), model.modes_between(stops, policy.decisions)
        with np.errstate(all="ignore"):
            for gap, (start, end) in enumerate(pairwise(stops)):
                steps.cross(start, end, pieces[gap], modes[gap])
                if stop() or not steps.kept.any():
                    return None
                states[gap + 1] = steps.values[: model.nx].T
        members, states = members[steps.kept], states[:, steps.kept]
        values = by_piece(states.reshape(len(stops), -1), len(nodes) - 1)
        curve = Piecewise.through(edges, nodes, values)
        finer = merge(curve.resolving_edges(finest), subdivide(edges, parts_for_digits(values, finest)))
        if len(finer) == len(edges):
            totals = np.zeros((len(members), len(own)))
            if not own.all():
                first = replace(model.starting_from(initial[members[0]]), parameters=parameters[members[0]])
                run = integrate(first, policy, tolerance=tolerance, resolution=None)
                totals[:, 1:] = np.append(run.integrals, run.output_integrals)
            totals[:, own] = steps.values[model.nx :, steps.kept].T
            if model.instants:
                totals[:, model.instants.rows] = instant_values(
                    model, policy, curve, values, parameters[members]
                )
            return Cohort(policy, members, curve, states[-1], totals)
        edges = finer
    return None


def _with_memory(
    model: Model,
    policy: Policy,
    edges: Array,
    parameters: Array,
    initial: Array,
    tolerance: float,
    resolution: float,
) -> Cohort | None:
    floors = negligible_states(model, policy)
    steps = stepped(
        model, policy, edges, parameters, initial, floors, tolerance, resolution, _MOST_STEPS_WITH_MEMORY
    )
    if steps.edges[-1] < policy.horizon:
        return None
    curve, totals = steps.curve, steps.totals
    if model.instants:
        totals[:, model.instants.rows] = instant_values(model, policy, curve, steps.values, parameters)
    return Cohort(policy, np.arange(len(initial)), curve, steps.states[-1, -1], totals)


class _Steps:
    """The `values` of all members at the last stop, and which of them are still `kept`."""

    def __init__(
        self,
        model: Model,
        policy: Policy,
        own: Mask,
        parameters: Array,
        initial: Array,
        tolerance: float,
        longest: float,
    ) -> None:
        self._model, self._policy, self._longest = model, policy, longest
        count, integrals = len(initial), int(own.sum())
        self._rates = _rates(model, own)
        self.values = np.vstack([initial.T, np.zeros((integrals, count))])
        self.kept = np.ones(count, bool)
        # What all members share stays one number, and so does whatever is worked out from such numbers.
        self._parameters = [row if np.ptp(row) else row[0] for row in np.ascontiguousarray(parameters.T)]
        margins = np.repeat([1.0, explicit.INTEGRAL_MARGIN], [model.nx, integrals])
        self._tolerances = tolerance / margins[:, None]
        self._floors = np.full_like(self.values, TINY)
        self._floors[model.nx :] = explicit.negligible_integrals(model, policy)[own, None]
        self._lengths, self._extra_steps = np.full(count, longest), np.zeros(count)
        # Fresh memory for each step would cost as much as the step.
        self._slopes = np.empty((len(explicit.ERROR_WEIGHTS), self.values.size))

    def cross(self, start: float, end: float, piece: int, modes: Array) -> None:
        """Go on to the next stop, within one `piece` of the policy."""
        nx, empty = self._model.nx, self.values == 0
        active, now = np.flatnonzero(self.kept), np.full(len(self.kept), start)
        allowance = _STEPS_IN_ADVANCE + explicit.MOST_EXTRA_STEPS * end / self._policy.horizon
        floors, guesses = self._floors, None
        while len(active):
            # A slice of all members spares a copy.
            own = slice(None) if len(active) == len(now) else active
            left, before = end - now[own], self.values[:, own]
            parts = np.maximum(np.ceil(left / self._lengths[own] - WHOLE_STEPS), 1)
            lengths = left / parts
            after, errors = self._attempt(before, now[own], lengths, own, piece, modes)
            if guesses is None and empty.any():
                guesses = np.zeros_like(floors)
                guesses[:, own] = _FLOOR_SHARE * np.abs(finite_or_zero(after)) * empty[:, own]
                floors = floors + guesses
            sizes = np.maximum(np.abs(before), np.abs(after)) + floors[:, own]
            excess = (np.abs(errors) / (self._tolerances * sizes)).max(axis=0)
            passed = (excess <= 1) & np.isfinite(sizes.sum(axis=0))
            factors = np.clip(_SAFETY * excess ** (-1 / 5), _LEAST_FACTOR, _MOST_FACTOR)
            factors[~passed & ~(excess > 1)] = _LEAST_FACTOR
            self._lengths[own] = np.minimum(lengths * factors, self._longest)
            self.values[:, own] = after if passed.all() else np.where(passed, after, before)
            now[own] += lengths * passed
            active = active[~(passed & (parts == 1))]
            # A few members that keep the rest waiting share the cost of a whole step.
            self._extra_steps[active] += max(FEWEST_MEMBERS / max(len(active), 1), 1)
            self.kept[active] = self._extra_steps[active] <= allowance
            active = active[self.kept[active]]
        sizes = np.abs(self.values)
        self.kept &= ~((sizes[:nx] < EXTINCT) & ~(empty[:nx] & (sizes[:nx] == 0))).any(axis=0)
        if guesses is not None:
            self.kept &= (guesses <= sizes + self._floors).all(axis=0)
        np.maximum(self._floors[nx:], sizes[nx:], out=self._floors[nx:])

    def _attempt(
        self, before: Array, now: Array, lengths: Array, own: Indices | slice, piece: int, modes: Array
    ) -> tuple[Array, Array]:
        """The values after one step of the members that are `own`, and its errors."""
        policy, nx, count = self._policy, self._model.nx, len(now)
        # While all are in step, what depends on time and the controls alone is worked out once.
        in_step = not (np.ptp(now) or np.ptp(lengths))
        times = now[: 1 if in_step else count] + np.outer(
            explicit.STAGE_TIMES, lengths[: 1 if in_step else count]
        )
        controls = policy.curve.in_pieces(np.full(len(times), piece), times).clip(policy.lower, policy.upper)
        times, controls = (times[:, 0], controls[:, 0]) if in_step else (times, controls.transpose(0, 2, 1))
        parameters = [row[own] if row.ndim else row for row in self._parameters]
        rates = partial(self._rates if count >= _FEWEST_FOR_NUMPY else self._rates.mapped, count)

        slopes, states = self._slopes[:, : before.size], before[:nx]
        for stage, row in enumerate([[], *explicit.BUTCHER_ROWS]):
            if row:
                states = before[:nx] + lengths * (row @ slopes[:stage, : nx * count]).reshape(nx, count)
            at = min(stage, len(times) - 1)
            slopes[stage] = rates(
                [times[at]], states, controls[at], parameters, [policy.horizon], modes
            ).ravel()
        change, errors = (_WEIGHTS @ slopes).reshape(2, *before.shape) * lengths
        return before + change, errors


@per_model
def _rates(model: Model, own: Mask) -> Vectorised:
    return Vectorised(
        model.point, casadi.vcat([model.dynamics, model.all_integrands[np.flatnonzero(own).tolist(), :]])
    )
