"""Reasons to distrust the derivatives that the linearised conditions give."""

import numpy as np

from tbopt.common.arrays import Array, Mask
from tbopt.direct.adaptation.round import Round
from tbopt.direct.adaptation.switches import with_new_switches
from tbopt.direct.sensitivity.kkt import Response
from tbopt.direct.sensitivity.sharpening import has_junctions
from tbopt.expressions.functions import FUNCTIONS
from tbopt.expressions.tree import Call, walk
from tbopt.model import Model

# A derivative is called one-sided if the binding set changes within this relative step.
_SMALL_STEP = 1e-3
# As shares of the horizon: an arc is longer than a switch's interval, and a stretch near a bound is more than
# a corner's neighbourhood.
_ARC, _STRETCH = 0.02, 0.05
# The program moves a state to within rounding of its size, which leaves few digits below this share of it.
_VANISHED = 1e-10


def verges(model: Model, solved: Round, response: Response, sizes: Array) -> dict[str, Mask]:
    """Find for each bound or constraint the names whose small change would start or end its binding."""
    program, mesh = solved.solver.transcription, solved.collocation.mesh
    shares = mesh.weights / mesh.horizon
    near_bounds, near_rows = (
        reach < _SMALL_STEP * sizes for reach in (response.bound_reach, response.row_reach)
    )
    # A corner always moves a little. It is another matter when a whole stretch is about to change sides.
    reasons = {}
    for j, name in enumerate(model.controls.names):
        lasting = np.einsum("kp,kpn->n", shares, near_bounds[program.controls[:, :, j]])
        reasons[f"{name} is on the verge of a bound"] = lasting > (
            0.0 if model.controls.holds[j] else _STRETCH
        )
    for i, name in enumerate(model.end.names):
        reasons[f"the constraint {name} is on the verge of binding"] = near_rows[program.end_rows[i]]
    for chain in program.changes:
        if model.controls.holds[chain.control]:
            name = model.controls.names[chain.control]
            reasons[f"the max_change of {name} is on the verge of binding"] = near_rows[chain.rows].any(
                axis=0
            )
    return {reason: flags for reason, flags in reasons.items() if flags.any()}


def is_rough(model: Model, solved: Round) -> bool:
    """Whether something would slide with the numbers that the program pins to its points.

    That is a junction, a kink of the model or of an output, a singular arc, or a switch without a knot. Nor
    does the program resolve the outputs of a state that has all but vanished.
    """
    if has_junctions(model, solved) or with_new_switches(solved, solved.mesh) is not None:
        return True
    run = solved.verdict.run
    assert run is not None
    if (
        model.outputs.names
        and ((run.final != 0) & (np.abs(run.final) < _VANISHED * run.states.sizes())).any()
    ):
        return True
    nodes = (node for output in model.problem.equations.outputs.values() for node in walk(output.tree))
    called = {node.function for node in nodes if isinstance(node, Call)}
    if any(function.kinked and name in called for name, function in FUNCTIONS.items()):
        return True
    mesh, sizes = solved.mesh, solved.guess.control_sizes[: model.nu]
    values = solved.collocation.coefficients[:, :, : model.nu]
    room = np.minimum(values - model.controls.lower, model.controls.upper - values).min(axis=1) / sizes
    singular = mesh.widths @ (room > _SMALL_STEP) > _ARC * mesh.horizon
    return bool((singular & mesh.scheme.switching[: model.nu]).any())
