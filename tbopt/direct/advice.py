"""Why the direct method has no verified result, and what the user can do about it."""

import math
from collections.abc import Sequence

import numpy as np

from tbopt.common import limits
from tbopt.common.deadline import Deadline
from tbopt.direct.adaptation.refinement_loop import RefinementLoop, Stop
from tbopt.direct.nlp.transcription import OBJECTIVE_SIZE
from tbopt.model import Model
from tbopt.text.suggestions import listing

# The program's objective is taken to have no floor once it falls below minus this many times its own size.
_UNBOUNDED = 1e6
# The checks' own figures move by a little from one tolerance to another.
_TOLERANCE_MARGIN = 1.2


def obstacle(loop: RefinementLoop, deadline: Deadline) -> str:
    """Say why a refinement loop stopped."""
    return {
        Stop.IPOPT_FAILED: f"IPOPT stopped with {loop.failure and loop.failure.status}.",
        Stop.MESH_FIXED: "The mesh is fixed: give a finer one, or none.",
        Stop.MESH_TOO_LARGE: f"A finer mesh would exceed the limits of {limits.MESH_INTERVALS:,} intervals "
        f"and {limits.UNKNOWNS:,} unknowns.",
        Stop.OUT_OF_TIME: deadline.message,
    }.get(loop.stop or Stop.STALLED, "Finer meshes stopped helping.")


def remedy(model: Model, tried: Sequence[RefinementLoop], *, timed_out: bool) -> str:
    """Say what to do where no tolerance would accept the result."""
    if timed_out:
        return "Raise --time-limit."
    unbounded = np.array(model.controls.names)[np.isinf(model.controls.widths)].tolist()
    if unbounded and any(seems_unbounded(loop) for loop in tried):
        names = listing(unbounded)
        return f"The objective seems to fall without limit, and then there is no optimum: bound {names}."
    if any(loop.stop is Stop.MESH_FIXED for loop in tried):
        return ""
    return "See whether `tbopt simulate` behaves, and try `tbopt solve` with --starts."


def seems_unbounded(loop: RefinementLoop) -> bool:
    return loop.failure is not None and loop.failure.objective < -_UNBOUNDED * OBJECTIVE_SIZE


def accepting_tolerance(accuracy: float) -> float | None:
    """Round an accuracy up to 1, 2 or 5 times a power of ten; None if no such tolerance is allowed."""
    needed = _TOLERANCE_MARGIN * accuracy
    if not 0 < needed <= limits.LOOSEST_TOLERANCE:
        return None
    power = math.floor(math.log10(needed))
    return next(t for t in (float(f"{digit}e{power}") for digit in (1, 2, 5, 10)) if t >= needed)
