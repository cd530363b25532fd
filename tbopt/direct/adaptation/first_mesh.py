"""The mesh on which an attempt begins, and its scheme: which controls switch, and which states are logged.

The controls' `Traits` tell the first. A compartment that starts positive stays so, and has a logarithm.
"""

import numpy as np

from tbopt.checks import Candidate
from tbopt.common import limits
from tbopt.common.arrays import Mask
from tbopt.direct.adaptation.exhaustion import saturation
from tbopt.direct.guess import Guess
from tbopt.direct.nlp.mesh import Mesh, Scheme
from tbopt.errors import ProblemError
from tbopt.method import Settings, Survey
from tbopt.model import Model
from tbopt.model.compartments import compartments
from tbopt.model.traits import Traits
from tbopt.trajectory.nodes import merge, subdivide

# Controls that switch or follow a limit show their arcs only if the horizon has about this many intervals.
_ROUGH_INTERVALS = 24
# With four points an interval, the states have order 7. More gain little between the corners of a control.
_DEGREE = 4
# The times at which a guess is looked at for states that run empty.
_PROBES = 24
# A state is emptied to this share of itself, and not to 0, at which a ratio of states would have no value.
_ALMOST_EMPTY = 1e-8
# Growth by more factors of e than this over the horizon is no epidemic's, but an inflow into an empty state.
_FASTEST_GROWTH = 2e3


def first_mesh(model: Model, settings: Settings, scheme: Scheme, guess: Guess, finer: int = 1) -> Mesh:
    """Take the user's mesh, or else the guess's edges with each interval cut into `finer` parts."""
    edges, decisions = guess.candidate.states.edges, guess.candidate.policy.decisions
    horizon = float(edges[-1])
    if settings.mesh is None:
        longest = horizon / (_ROUGH_INTERVALS if scheme.is_rough(model) else 1)
        edges = subdivide(edges, finer * np.ceil(np.diff(edges) / longest))
        mesh = Mesh.covering(model, scheme, edges, decisions)
        return first_mesh(model, settings, scheme, guess) if finer > 1 and too_large(model, mesh) else mesh
    fixed = np.asarray(settings.mesh, float)
    if fixed.ndim == 0:
        edges = np.linspace(0, horizon, int(fixed) + 1)
    else:
        edges = model.aligned(np.append((fixed[:-1] - fixed[0]) / (fixed[-1] - fixed[0]) * horizon, horizon))
    mesh = Mesh.covering(model, scheme, edges, decisions)
    mesh = mesh.with_edges(merge(mesh.edges, edges))
    if refusal := too_large(model, mesh):
        raise ProblemError(f"{refusal} Give a smaller mesh or degree.")
    return mesh


def too_large(model: Model, mesh: Mesh) -> str:
    """Say why a mesh is refused, or nothing if it is not."""
    unknowns = mesh.intervals * mesh.degree * (model.nx + model.nu)
    if mesh.intervals <= limits.MESH_INTERVALS and unknowns <= limits.UNKNOWNS:
        return ""
    return (
        f"A mesh of {mesh.intervals:,} intervals and {unknowns:,} unknowns is beyond the limits of "
        f"{limits.MESH_INTERVALS:,} and {limits.UNKNOWNS:,}."
    )


def scheme_for(model: Model, settings: Settings, guess: Candidate, survey: Survey) -> Scheme:
    logged = survey.fast_growing & (survey.fast_growing.any() and having_logarithms(model, guess))
    if logged.any():
        logged &= ~(_filled_by_a_control(model, guess, logged) | _refilled(model, guess))
    saturating = saturation(model, guess) if survey.stiff else None
    switching = Traits(model, guess.probes(model)).switching
    return Scheme(settings.degree or _DEGREE, switching, logged, survey.violated, saturating)


def having_logarithms(model: Model, guess: Candidate) -> Mask:
    """Mark the compartments that start positive, and do not die out."""
    alive = (model.initial > 0) & (guess.states.last != 0)
    alive[model.memory.columns] = False
    return np.asarray(alive & compartments(model, guess.probes(model)))


def _filled_by_a_control(model: Model, guess: Candidate, chosen: Mask) -> Mask:
    """Mark the states whose inflow a control steers even if all the `chosen` are empty, as births can be.

    The rate of such a state's logarithm is inflow/state, and a control gains from chattering on it.
    """
    point = guess.probes(model)
    states = point.x * np.where(chosen, _ALMOST_EMPTY, 1.0)
    emptied, usual = (np.abs(model.effects(*point._replace(x=x))[0]).max(axis=0) for x in (states, point.x))
    rows, columns = model.effects.pattern(0)
    steered = (emptied > np.sqrt(_ALMOST_EMPTY) * usual) & model.controls.movable[columns]
    return np.bincount(rows, steered, model.nx) > 0


def _refilled(model: Model, guess: Candidate) -> Mask:
    """Mark the states that run nearly empty and that a control can refill, whose logarithms would jump."""
    horizon = guess.policy.horizon
    times = np.linspace(0, horizon, _PROBES + 1)[1:]
    states, fastest = guess.states(times), np.zeros(model.nx)
    for bound in model.controls.bounds:
        extreme = np.where(np.isfinite(bound), bound, guess.policy(times))
        growth = model.rates(*model.at(times, states, extreme, horizon))[0] / np.abs(states)
        fastest = np.fmax(fastest, growth.max(axis=0))
    return fastest * horizon > _FASTEST_GROWTH
