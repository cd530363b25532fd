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
_TIGHTER = (1e-8, 1e-10)
# Errors are estimates, so a comparison is in doubt until the difference is this many times theirs.
_SAFETY = 10
# A solve is far more accurate than another if its checks show an error this many times smaller.
_GAIN = 10
# Even an output of 0 has IPOPT's noise, of about this share of the largest among the strategies.
_NOISE = 1e-12


def settled(
    session: Session,
    cases: Sequence[Case],
    rows: Sequence[Row],
    weighed: Sequence[list[str]],
    tolerance: float,
) -> list[Row]:
    """The rows with their errors. `weighed` has the outputs that add up to the cost, and to the burden."""
    sizes = np.nan_to_num(np.abs([list(row.outputs.values()) for row in rows]), posinf=0.0).max(axis=0)
    noise = dict(zip(rows[0].outputs, (_NOISE * sizes).tolist(), strict=True))

    def with_errors(row: Row, level: float) -> Row:
        """Those of the re-run are added. A row that was saved without any has what the tolerance promises."""
        own = row._errors or {name: Errors.at(level).shape * abs(x) for name, x in row.outputs.items()}
        step = step_tolerance(level)
        return replace(
            row, _errors={key: own[key] + step * abs(row.outputs[key]) + noise[key] for key in own}
        )

    rows, hopeless = [with_errors(row, tolerance) for row in rows], set[int]()
    for level in (level for level in _TIGHTER if weighed and level < tolerance):
        doubtful = [i for i in _in_doubt(rows, weighed) if i not in hopeless]
        if not doubtful:
            break
        again = session.solve([replace(cases[i], index=k, tolerance=level) for k, i in enumerate(doubtful)])
        for i, tighter in zip(doubtful, again, strict=True):
            if tighter.failed:
                hopeless.add(i)
            else:
                rows[i] = _improved(rows[i], with_errors(tighter, level), step_tolerance(level), noise)
    return rows


def _in_doubt(rows: Sequence[Row], weighed: Sequence[list[str]]) -> list[int]:
    def sums(part: str) -> Array:
        return np.array([[sum(getattr(row, part)[key] for key in keys) for keys in weighed] for row in rows])

    figures, errors = sums("outputs"), sums("_errors")
    known = np.flatnonzero(np.isfinite(figures).all(axis=1))
    return [int(i) for i in known[close_calls(figures[known], _SAFETY * errors[known])]]


def _improved(old: Row, new: Row, step: float, noise: dict[str, float]) -> Row:
    """`old` with the outputs of `new`. Its objective and its curves serve as they are."""
    errors = {}
    for name, own in new._errors.items():
        change = abs(new.outputs[name] - old.outputs[name])
        if change > old._errors[name] + own:
            # One of the estimates was too low, or the optimum is not unique.
            own = change
        elif math.isfinite(change) and _GAIN * new._accuracy <= old._accuracy:
            own = min(own, change + step * abs(new.outputs[name]) + noise[name])
        errors[name] = own
    return replace(old, outputs=new.outputs, _errors=errors, _accuracy=new._accuracy)
