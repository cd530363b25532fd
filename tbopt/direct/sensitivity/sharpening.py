"""A mesh on which an optimum can be differentiated, and its outputs compared closely."""

from collections.abc import Sequence

import numpy as np

from tbopt.checks.changes import limit_names
from tbopt.common.arrays import Array
from tbopt.common.deadline import Deadline
from tbopt.direct.adaptation.first_mesh import too_large
from tbopt.direct.adaptation.round import Round, Task
from tbopt.direct.nlp.ipopt_options import Preset
from tbopt.direct.nlp.mesh import clear_of
from tbopt.model import Model
from tbopt.simulation.outputs import outputs_of
from tbopt.text.digits import Errors
from tbopt.trajectory.nodes import subdivide

# Two rounds place a corner to 1/400 of an interval, which is beyond the digits that are shown.
_ROUNDS = 2
# A mesh of fewer intervals than this is halved first.
_FINE_ENOUGH = 300
# Each round makes the intervals beside a corner this many times shorter.
_ZOOM = 20
# A corner that bends a control by less than this share of its size, over an interval, is a ripple.
_RIPPLE = 1e-3
# IPOPT goes this many times further than the tolerance needs, since its barrier blurs the derivatives.
_EXTRA_PRECISION = 1e5
# A round divides the outputs' errors at least by this: halving a mesh of order 4 would by 16.
_GAIN_PER_ROUND = 10
# No mesh passes the checks at this accuracy unless it was refined around every junction.
_JUNCTIONS_PLACED = 1e-10


def sharpened(task: Task, solved: Round, deadline: Deadline) -> list[Round]:
    """Solve an optimum again on meshes that are much finer around each corner, and list all the rounds.

    The program takes a point either to be on a bound or to be free. That places a corner only to within the
    points' spacing, which the objective barely feels but the outputs' derivatives feel at first order.
    """
    task, first_edges, rounds = task.on(solved.rewrite), solved.mesh.edges, [solved]
    for number in range(_ROUNDS):
        mesh, corners = solved.mesh, _clear_corners(solved, first_edges)
        if number and not len(corners):
            break
        parts = 2 if number == 0 and mesh.intervals < _FINE_ENOUGH else 1
        edges = subdivide(mesh.edges, np.full(mesh.intervals, parts))
        widths = np.diff(first_edges)[np.searchsorted(first_edges[1:-1], corners)] / _ZOOM ** (number + 1)
        around = corners[:, None] + widths[:, None] * np.array([-1.0, 0.0, 1.0])
        finer = mesh.with_edges(np.append(clear_of(edges, np.sort(around.ravel())), around))
        if too_large(solved.model, finer) or deadline.passed:
            break
        target = min(solved.solver.target, task.settings.tolerance)
        presets = (Preset.WARM, Preset.SAFEGUARDED)
        program = task.prepare(
            finer, solved.guess, target, *presets, error=solved.error, precision=_EXTRA_PRECISION
        )
        again = task.solve(program, deadline, solved)
        if not (isinstance(again, Round) and again.passed):
            break
        rounds.append(solved := again)
    return rounds


def _clear_corners(solved: Round, edges: Array) -> Array:
    """Find the controls' corners, less the hundreds that one may have by rippling along its bound."""
    policy = solved.collocation.candidate.policy
    corners, slopes = policy.corners(), policy.curve.derivative()
    bends = np.abs(slopes(corners) - slopes(corners, from_left=True)) / solved.guess.control_sizes
    widths = np.diff(edges)[np.searchsorted(edges[1:-1], corners)]
    return np.asarray(corners[bends.max(axis=1) * widths > _RIPPLE])


def output_errors(solved: Round, coarser: Sequence[Round]) -> dict[str, float]:
    """Estimate each output's distance from that of the exact optimum, by how far sharpening moved it.

    A junction or a kink can stay on the same wrong edge of all these meshes. The objective is flat, so an
    accuracy a then leaves the outputs an error of up to sqrt(a).
    """
    model = solved.rewrite.original
    runs = [version.verdict.run for version in (solved, *reversed(coarser))]
    last, *earlier = (np.array(list(outputs_of(model, run).values())) for run in runs if run)
    last = np.where(np.isfinite(last), last, np.nan)
    moves = [np.abs(outputs - last) / _GAIN_PER_ROUND**age for age, outputs in enumerate(earlier)]
    if not coarser or (has_junctions(model, solved) and solved.error > _JUNCTIONS_PLACED):
        moves.append(Errors.at(solved.error).shape * np.abs(last))
    return dict(zip(model.outputs.names, np.max(moves, axis=0).tolist(), strict=True))


def has_junctions(model: Model, solved: Round) -> bool:
    """Whether a limit at all times binds, as that of a peak does, or the model has kinks."""
    # A held control's max_change binds at the ends of its periods, which stay where they are.
    fixed = {name for name, j, _ in limit_names(model) if model.controls.holds[j]}
    reports = solved.verdict.constraints
    return model.kinked or any(reports[name].during for name in reports.keys() - fixed)
