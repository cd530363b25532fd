"""Starting points. Each is a simulation, so that it satisfies the dynamics and shows every magnitude."""

from dataclasses import dataclass, replace

import numpy as np

from tbopt.checks import Candidate
from tbopt.checks.decisions import TOUCHING
from tbopt.checks.pontryagin import Residuals
from tbopt.common.arrays import TINY, Array
from tbopt.direct.nlp.mesh import clear_of
from tbopt.direct.nlp.scaling import growth_ahead
from tbopt.method import GUESS_DEGREE, Start, Survey
from tbopt.model import Model
from tbopt.model.hamiltonian import Hamiltonian
from tbopt.rewrites import Rewrite
from tbopt.simulation.ode import integrate
from tbopt.trajectory import Piecewise, Policy
from tbopt.trajectory.nodes import chebyshev, gauss, merge, spread, subdivide

# Few enough for a first solve in milliseconds. States at rest show no course to follow, and get more.
_FIRST_INTERVALS, _RESTING_INTERVALS = 10, 30
# The first and the last interval are cut at this share, where states settle and controls let go.
_BOUNDARY_LAYER = 0.25
# A guess follows its states to this relative error.
_RESOLUTION = 3e-3
# The integrator's tolerance for each step, which leaves its error well below that resolution.
_STEP_TOLERANCE = 1e-5
# Another well of the Hamiltonian is this share of a control's size away, and has this share of the gain.
_OTHER_WELL, _OF_THE_GAIN = 0.2, 0.5
# A decision or a horizon is taken past a break by this share of its size, which is far beyond `TOUCHING`.
_PAST_A_BREAK = 1e-3


@dataclass(frozen=True, eq=False)
class Guess:
    """A candidate to start from, with each control's expected magnitude."""

    candidate: Candidate
    control_sizes: Array

    def with_policy(self, policy: Policy) -> "Guess":
        return replace(self, candidate=replace(self.candidate, policy=policy))


def resting_guess(model: Model, policy: Policy, control_sizes: Array) -> Guess:
    """Guess that the states stay where they start, for a model that runs away under `policy`."""
    edges = policy.horizon * chebyshev(_RESTING_INTERVALS)
    states = Piecewise(edges, np.tile(model.start(policy.decisions), (len(edges) - 1, 1, 1)))
    return without_costates(model, policy, states, np.zeros(model.nq), control_sizes)


def simulated(model: Model, policy: Policy, control_sizes: Array, edges: Array | None = None) -> Guess:
    """Make a guess by running `policy`, on `edges` or on finer ones."""
    edges = _first_edges(model, policy) if edges is None else edges
    run = integrate(model, policy, tolerance=_STEP_TOLERANCE, resolution=_RESOLUTION, edges=edges)
    return without_costates(model, policy, _coarsened(model, run.states, edges), run.integrals, control_sizes)


def _coarsened(model: Model, states: Piecewise, edges: Array) -> Piecewise:
    """Refit `states` on as few halvings of `edges` as show their course, whatever the policy's steps."""
    nodes, between, sizes = chebyshev(GUESS_DEGREE), gauss(GUESS_DEGREE + 2)[0], states.sizes() + TINY

    def sampled(nodes: Array) -> Array:
        return states(spread(edges, nodes).ravel()).reshape(len(edges) - 1, len(nodes), -1)

    while len(edges) <= len(states.edges):
        fitted = Piecewise.through(edges, nodes, sampled(nodes))
        misses = np.abs(fitted.at_nodes(between) - sampled(between)).max(axis=1) / sizes
        # A delay line repeats each of the policy's steps.
        misses[:, model.memory.columns] = 0.0
        poor = (misses * growth_ahead(states(edges), model.initial) > _RESOLUTION).any(axis=1)
        if not poor.any():
            return fitted
        edges = subdivide(edges, 1 + poor)
    return states


def without_costates(
    model: Model, policy: Policy, states: Piecewise, integrals: Array, control_sizes: Array
) -> Guess:
    """Make a guess whose costates and multipliers are 0."""
    candidate = Candidate.without_costates(model, policy, states, integrals)
    return Guess(candidate, np.where(control_sizes > 0, control_sizes, 1.0))


def carried(rewrite: Rewrite, guess: Guess, survey: Survey) -> tuple[Guess, Survey]:
    """Carry a guess without costates into a rewritten model, and simulate it again if its states differ."""
    start = rewrite.carry(Start(guess.candidate.policy, survey, simulation=guess.candidate))
    model, simulation, sizes = rewrite.model, start.simulation, start.survey.control_sizes
    if simulation is None:
        return simulated(model, start.policy, sizes), start.survey
    return without_costates(model, start.policy, simulation.states, simulation.integrals, sizes), start.survey


def improved(rewrite: Rewrite, guess: Guess, measured: Residuals) -> Guess:
    """Move each control to the far well of its Hamiltonian wherever that is lower. IPOPT never would."""
    model = rewrite.model
    guess = _across_breaks(model, guess, measured) if model.breaks else guess
    guess = guess.with_policy(rewrite.consistent_policy(guess.candidate))
    hamiltonian, policy = Hamiltonian.of(model), guess.candidate.policy
    if hamiltonian.quadratic.all() or model.kinked:
        return guess
    # The Hamiltonian speaks for small changes of a held control alone, and shows no other well for it.
    has_wells = ~hamiltonian.quadratic & ~model.controls.held
    far = has_wells & (np.abs(measured.steps) > _OTHER_WELL * guess.control_sizes)
    if (measured.gain * far.any(axis=2)).sum() < _OF_THE_GAIN * measured.gain.sum():
        return guess
    middle = measured.controls.shape[1] // 2
    values = (measured.controls + far * measured.steps)[:, middle, None]
    return guess.with_policy(replace(policy, curve=Piecewise(measured.edges, values)))


def _across_breaks(model: Model, guess: Guess, measured: Residuals) -> Guess:
    """Move the decisions and a free horizon a little way downhill, if a break has stopped them.

    One program keeps the order of its knots, so this is how a break passes another.
    """
    policy = guess.candidate.policy
    horizon, gap = policy.horizon, 2 * TOUCHING * policy.horizon
    if model.breaks.moving.any() and measured.decision_gain > measured.gain.sum():
        times = model.breaks.roots(model.at(0.0, (), policy.decisions, horizon), horizon + gap).times
        knots = np.sort(np.append(model.controls.period_edges(horizon), times))
        at_the_start = (model.modes_between(np.array([-gap, 0, gap]), policy.decisions).std(axis=0) > 0).any()
        if at_the_start or (np.diff(knots) < gap).any():
            sizes = np.minimum(model.controls.widths, np.maximum(guess.control_sizes, horizon))
            longest = _PAST_A_BREAK * sizes
            coefficients = policy.curve.coefficients.copy()
            coefficients[:, 0] += np.clip(measured.decision_steps, -longest, longest)
            policy = replace(policy, curve=Piecewise(policy.edges, coefficients))
    if measured.stretch and (np.abs(model.break_times(horizon + gap) - horizon) < gap).any():
        other = np.clip(horizon * (1 - _PAST_A_BREAK * np.sign(measured.stretch)), *model.durations)
        policy = policy.with_edges(policy.edges * (other / horizon))
    return guess.with_policy(policy)


def _first_edges(model: Model, policy: Policy) -> Array:
    """Space the first edges as Chebyshev points, with a boundary layer and the forcing's edges."""
    shares, horizon = chebyshev(_FIRST_INTERVALS), policy.horizon
    layer = _BOUNDARY_LAYER * shares[1]
    edges = horizon * merge(shares, np.array([layer, 1 - layer]))
    forcing = model.forcing_edges(horizon, policy.decisions)
    return merge(forcing, clear_of(edges, forcing)) if model.forced or model.memory.lagged else edges
