"""Compartments that are used up at a saturating rate, such as a x / (K + x) with K far below the usual x.

Such a state falls in a straight line, turns a corner at about K, and has a pole at -K. On a fixed mesh IPOPT
steps over the pole, or cannot move the corner out of the short intervals that resolve it. So the program

- keeps the state above -K/2, and
- has a movable knot at which the state is fixed at the level of the corner. The short intervals around that
  event knot then move with the corner, as they do with a switch of a control.

Neither binds at a true solution, and the checks know of neither. The levels are found by probing the
Jacobian with one state at a time between its peak and 0. The rules are our own.
"""

from dataclasses import replace

import numpy as np

from tbopt.checks import Candidate
from tbopt.common.arrays import Array
from tbopt.direct.guess import Guess
from tbopt.direct.nlp.mesh import Mesh, Saturation, clear_of
from tbopt.model import Model
from tbopt.model.compartments import compartments
from tbopt.model.hamiltonian import Hamiltonian
from tbopt.simulation.ode import IntegrationError, integrate
from tbopt.trajectory import Piecewise

# The shares of its peak at which a state is probed, falling to 0. A K above the first gives no sharp corner.
_SHARES = np.append(np.geomspace(0.1, 1e-11, 31), 0.0)
# At x = K, the slope of x / (K + x) is this share of that at 0. At 3 K, its elasticity is.
_SATURATED = 0.25
# Each state takes a Jacobian for each share, so models with more are not probed.
_MOST_STATES = 40
# A corner needs an event knot if the state comes from this many times its level, and turns within this share
# of the horizon.
_FROM_ABOVE, _SHARP = 10, 1e-2
# The edges around an event knot, in units of the time that the corner takes.
_AROUND = np.concatenate([-(4.0 ** np.arange(12, -1, -1)), [0.5, 1.0, 1.5], 2 * 4.0 ** np.arange(12)])
# The tolerance of the run that places an event knot, and the resolution of its curve.
_TOLERANCE, _RESOLUTION = 1e-7, 1e-8
# An event knot cannot pass another knot, and is given up within this many corners of one that is fixed.
_BLOCKED = 0.5


def saturation(model: Model, guess: Candidate) -> Saturation | None:
    """Find the compartments whose rates saturate far below their peaks along `guess`; None for none."""
    if model.nx > _MOST_STATES:
        return None
    along, by_state = guess.at(model, guess.states.edges), Hamiltonian.of(model).by_state
    rows, columns = by_state.pattern(2)
    steepest = np.nan_to_num(model.rates(*along)[0]).argmin(axis=0)
    poles, corners = np.full(model.nx, np.inf), np.full(model.nx, np.nan)
    for i in np.flatnonzero(compartments(model, guess.probes(model))):
        point, levels = guess.at(model, along.t[[steepest[i]]]), along.x[:, i].max() * _SHARES
        states = np.where(np.arange(model.nx) == i, levels[:, None], point.x)
        no_adjoints = np.zeros(model.nx), np.zeros(len(model.path) + model.nq)
        terms, _, jacobian = by_state(*point._replace(x=states), *no_adjoints)
        slopes = np.abs(jacobian[:, columns == i])
        flat = np.logical_and.accumulate(slopes < _SATURATED * slopes[-1]).any(axis=1)
        if not flat.any() or not np.isfinite(slopes[-1]).all():
            continue
        poles[i] = levels[flat.sum()]
        rates, diagonal = terms[:, 1 + i], jacobian[:, (rows == i) & (columns == i)].sum(axis=1)
        elastic = np.abs(levels * diagonal) > _SATURATED * np.abs(rates - rates[-1])
        corners[i] = next(iter(levels[elastic & ~np.logical_and.accumulate(elastic)]), np.nan)
    return Saturation(poles, corners) if np.isfinite(poles).any() else None


def with_event_knots(model: Model, mesh: Mesh, guess: Guess) -> tuple[Mesh, Guess]:
    """Put an event knot at each sharp corner of the guess. A new one needs states that resolve it."""
    if mesh.scheme.saturation is None:
        return mesh, guess
    candidate, levels = guess.candidate, mesh.scheme.saturation.corners
    corners = _corners(model, mesh, candidate, levels)
    if any(_event_knot(mesh, *corner) is None for corner in corners):
        try:
            run = integrate(
                model, candidate.policy, tolerance=_TOLERANCE, resolution=_RESOLUTION, digits=False
            )
        except IntegrationError:
            return mesh, guess
        guess = replace(guess, candidate=replace(candidate, states=run.states))
        corners, mesh = _corners(model, mesh, guess.candidate, levels), mesh.with_state_events({})
    events = {}
    for state, time, length in corners:
        if (existing := _event_knot(mesh, state, time, length)) is None:
            around = time + length * _AROUND
            around = around[np.abs(around - time) < mesh.widths[mesh.interval_of(around)]]
            around = np.sort(np.append(around[(around > 0) & (around < mesh.horizon)], time))
            mesh = mesh.with_edges(np.append(clear_of(mesh.edges, around), around))
        events[existing or time] = state
    return mesh.with_state_events(events), guess


def _corners(model: Model, mesh: Mesh, candidate: Candidate, levels: Array) -> list[tuple[int, float, float]]:
    """List the sharp corners, each with its state, its time and the time that it takes."""
    corners, curve = [], candidate.states
    for i in np.flatnonzero(np.isfinite(levels) & ~mesh.scheme.logged).tolist():
        state = Piecewise(curve.edges, curve.coefficients[:, :, [i]])
        # Rounding can hide a crossing at an edge from the pieces at both sides.
        at_events = mesh.knots[mesh.event_states == i]
        at_events = at_events[np.isclose(state(at_events)[:, 0], levels[i])]
        times = np.sort(np.append(state.crossings(levels[[i]]), at_events))
        high, before = curve.edges[state(curve.edges)[:, 0] > _FROM_ABOVE * levels[i]], -1.0
        for time in times.tolist():
            length = -levels[i] / model.rates(*candidate.at(model, np.array([time]), from_left=True))[0][0, i]
            free = np.abs(mesh.knots[~mesh.movable] - time).min() > _BLOCKED * length
            if ((high > before) & (high < time)).any() and 0 < length < _SHARP * mesh.horizon and free:
                corners.append((i, time, float(length)))
            before = time
    return corners


def _event_knot(mesh: Mesh, state: int, time: float, length: float) -> float | None:
    near = (mesh.event_states == state) & (np.abs(mesh.knots - time) < length)
    return next(iter(mesh.knots[near].tolist()), None)
