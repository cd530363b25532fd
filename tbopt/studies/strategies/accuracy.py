"""How well each strategy's outputs are known, and solving those again whose standing depends on it.

A solve estimates the errors of its own outputs (see `direct.sensitivity.sharpening`). Where that leaves a
comparison in doubt, the rows in it are solved at a tighter tolerance. If a new solve is far more accurate by
its checks, the change in an output is mostly the error of the old one, and so exceeds that of the new.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tbopt.common.arrays import Array
from tbopt.simulation.ode import step_tolerance
from tbopt.studies.batch import Case, Row
from tbopt.studies.batch.running import Session
from tbopt.studies.strategies.dominance import close_calls
from tbopt.text.digits import Errors

# Problems with constraints or peaks seldom pass the checks at a tolerance below the last of these.
_TIGHTER_TOLERANCES = (1e-8, 1e-10)
# Errors are estimates, so a comparison is in doubt until the difference is this many times theirs.
_SAFETY_FACTOR = 10
# A solve is far more accurate than another if its checks show an error this many times smaller.
_FAR_MORE_ACCURATE = 10
# Even an output of 0 has IPOPT's noise, of about this share of the largest among the strategies.
_IPOPT_NOISE = 1e-12


def with_ranking_resolved(
    session: Session,
    cases: Sequence[Case],
    rows: Sequence[Row],
    compared: Sequence[list[str]],
    tolerance: float,
) -> list[Row]:
    """The rows with their errors. `compared` has the outputs that add up to the cost, and to the burden."""
    sizes = np.nan_to_num(np.abs([list(row.outputs.values()) for row in rows]), posinf=0.0).max(axis=0)
    noise = dict(zip(rows[0].outputs, (_IPOPT_NOISE * sizes).tolist(), strict=True))

    def with_errors(row: Row, level: float) -> Row:
        """The row with the integrator's error and IPOPT's noise added to its own."""
        # A row that was saved without any errors has what the tolerance promises.
        errors = row._errors or {name: Errors.at(level).shape * abs(x) for name, x in row.outputs.items()}
        step = step_tolerance(level)
        errors = {key: errors[key] + step * abs(row.outputs[key]) + noise[key] for key in errors}
        return replace(row, _errors=errors)

    rows, hopeless = [with_errors(row, tolerance) for row in rows], set[int]()
    for level in (level for level in _TIGHTER_TOLERANCES if compared and level < tolerance):
        doubtful = [i for i in _in_doubt(rows, compared) if i not in hopeless]
        if not doubtful:
            break
        again = session.solve([replace(cases[i], index=k, tolerance=level) for k, i in enumerate(doubtful)])
        for i, tighter in zip(doubtful, again, strict=True):
            if tighter.failed:
                hopeless.add(i)
            else:
                rows[i] = _improved(rows[i], with_errors(tighter, level), step_tolerance(level), noise)
    return rows


def _in_doubt(rows: Sequence[Row], compared: Sequence[list[str]]) -> list[int]:
    """The positions of the rows whose standing their errors leave open."""

    def sums(part: str) -> Array:
        return np.array([[sum(getattr(row, part)[key] for key in keys) for keys in compared] for row in rows])

    figures, errors = sums("outputs"), sums("_errors")
    finite = np.flatnonzero(np.isfinite(figures).all(axis=1))
    return [int(i) for i in finite[close_calls(figures[finite], _SAFETY_FACTOR * errors[finite])]]


def _improved(old: Row, new: Row, step: float, noise: dict[str, float]) -> Row:
    """`old` with the outputs and the policy of `new`. Its objective and its curves serve as they are."""
    errors = {}
    for name, error in new._errors.items():
        change = abs(new.outputs[name] - old.outputs[name])
        if change > old._errors[name] + error:
            # One of the estimates was too low, or the optimum is not unique.
            error = change
        elif math.isfinite(change) and _FAR_MORE_ACCURATE * new._accuracy <= old._accuracy:
            error = min(error, change + step * abs(new.outputs[name]) + noise[name])
        errors[name] = error
    policy = new._policy or old._policy
    return replace(old, outputs=new.outputs, _errors=errors, _accuracy=new._accuracy, _policy=policy)
