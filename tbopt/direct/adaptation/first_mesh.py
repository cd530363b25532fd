"""The mesh on which an attempt begins."""

import numpy as np

from tbopt.common import limits
from tbopt.direct.guess import Guess
from tbopt.direct.nlp.mesh import Form, Mesh, Scheme
from tbopt.errors import ProblemError
from tbopt.method import Settings
from tbopt.model import Model
from tbopt.trajectory.nodes import merge, subdivide

# Controls that jump or follow a limit show their arcs only if the horizon has about this many intervals.
_ROUGH_INTERVALS = 24


def first_mesh(model: Model, settings: Settings, scheme: Scheme, guess: Guess, finer: int = 1) -> Mesh:
    """The user's mesh, or else one that has the guess's edges, with each interval cut into `finer` parts."""
    edges, decisions, horizon = guess.edges, guess.candidate.policy.decisions, float(guess.edges[-1])
    if settings.mesh is None:
        longest = horizon / (_ROUGH_INTERVALS if scheme.in_form(model, Form.BERNSTEIN).any() else 1)
        mesh = Mesh.covering(
            model, scheme, subdivide(edges, finer * np.ceil(np.diff(edges) / longest)), decisions
        )
        return first_mesh(model, settings, scheme, guess) if finer > 1 and too_large(model, mesh) else mesh
    given = np.asarray(settings.mesh, float)
    if given.ndim == 0:
        edges = np.linspace(0, horizon, int(given) + 1)
    else:
        edges = model.aligned(np.append((given[:-1] - given[0]) / (given[-1] - given[0]) * horizon, horizon))
    mesh = Mesh.covering(model, scheme, edges, decisions)
    mesh = mesh.with_edges(merge(mesh.edges, edges))
    if refusal := too_large(model, mesh):
        raise ProblemError(f"{refusal} Give a smaller mesh or degree.")
    return mesh


def too_large(model: Model, mesh: Mesh) -> str:
    """Why a mesh is refused; empty if it is not."""
    unknowns = mesh.intervals * mesh.degree * (model.nx + model.nu)
    if mesh.intervals <= limits.MESH_INTERVALS and unknowns <= limits.UNKNOWNS:
        return ""
    return (
        f"A mesh of {mesh.intervals:,} intervals and {unknowns:,} unknowns is beyond the limits of "
        f"{limits.MESH_INTERVALS:,} and {limits.UNKNOWNS:,}."
    )
