"""Making a policy that slightly breaks its constraints keep them, where no finer mesh is to be had."""

from collections.abc import Sequence

import numpy as np

from tbopt.common.deadline import Deadline
from tbopt.direct.adaptation.round import Prepared, Round, Task
from tbopt.direct.nlp.ipopt_options import Preset

# Each try tightens a limit by this many times what it was still broken by.
_OVERSHOOT, _TRIES = 1.5, 4
# A feasible policy is worth this share of the grace that a time limit allows.
_OVERTIME = 0.5


def backed_off(task: Task, rounds: Sequence[Round], deadline: Deadline) -> tuple[Round, Round] | None:
    """Find the most accurate of `rounds` that is or can be made feasible, and its feasible version.

    A re-run breaks a limit by the mesh's error. That hardly changes when the limit is tightened by as much.
    """
    deadline = deadline.with_overtime(_OVERTIME)
    for original in sorted(rounds, key=lambda solved: solved.error):
        if original.verdict.feasible:
            return original, original
        in_time = original.verdict.run is not None and not deadline.passed
        if in_time and (feasible := _tightened(task.on(original.rewrite), original, deadline)) is not None:
            return original, feasible
    return None


def _tightened(task: Task, solved: Round, deadline: Deadline) -> Round | None:
    names = (*task.model.path.names, *task.model.end.names)
    backoff = np.zeros(len(names))
    for _ in range(_TRIES):
        reports = solved.verdict.constraints
        backoff += [_OVERSHOOT * reports[name].violation if name in reports else 0.0 for name in names]
        program = Prepared(solved.solver, solved.iterate, (Preset.WARM,))
        again = task.solve(program, deadline, solved, backoff)
        if not isinstance(again, Round) or again.verdict.run is None:
            return None
        if again.verdict.feasible:
            return again
        solved = again
    return None
