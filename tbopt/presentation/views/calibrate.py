"""A calibration: each prior beside its posterior, and each target beside the model."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from tbopt.presentation.blocks import Block, Entry, Named, Numeral, Paragraph, Tabular, terms, title
from tbopt.presentation.files import Contents
from tbopt.studies.calibration import Calibration

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS_SHOWN = 40
# The third digit is already within the error of sampling.
_DIGITS = 4


def blocks(result: Calibration) -> Iterator[Block]:
    subject = "calibrated to its targets" if result.converged else "the calibration did not converge"
    yield title(result.problem, subject, f"{result.evaluations:,} runs of the model, {result.seconds:.1f} s")
    yield Paragraph(result.summary())
    yield posteriors(result)
    yield targets(result)


def posteriors(result: Calibration) -> Tabular:
    problem, rows = result.problem, list[list[Entry]]()
    for name, median in result.parameters.items():
        sampled = name not in result.uninformed
        start = (problem.equations.history or problem).start_time
        rows.append(
            [
                f"{name} at t = {start:g}" if name in problem.states else Named(problem, name),
                result.prior_medians[name],
                *result.prior_intervals[name],
                median,
                *result.intervals[name],
                Numeral(result.ess[name] if sampled else None, decimals=0),
                Numeral(result.rhat[name] if sampled else None, decimals=3),
            ]
        )
    headers = [
        *terms("name", "prior"),
        "95% from",
        "to",
        *terms("posterior"),
        "95% from",
        "to",
        "ESS",
        "R-hat",
    ]
    return Tabular("The median and the 95% interval of each prior and each posterior", headers, rows, _DIGITS)


def targets(result: Calibration) -> Block:
    rows = _target_rows(result)
    if len(rows) > _MOST_ROWS_SHOWN:
        return Paragraph("--json and --out give the model's value for each row of the targets.", quiet=True)
    shown = [
        [name, Numeral(time, 10), *(Numeral(x, 8) for x in row[:3]), *row[3:]] for name, time, *row in rows
    ]
    headers = [*terms("target"), "t", *terms("value"), "95% from", "to", *terms("model"), "95% from", "to"]
    return Tabular("Each target beside the model's median and 95% interval", headers, shown, _DIGITS)


def _target_rows(result: Calibration) -> list[tuple[Any, ...]]:
    rows = list[tuple[Any, ...]]()
    for name, own in result.targets.items():
        ends = ([None] * len(own.time) if end is None else end.tolist() for end in (own.low, own.high))
        columns = own.time.tolist(), own.observed.tolist(), *ends, *own.model.tolist()
        rows += [(name, *row) for row in zip(*columns, strict=True)]
    return rows


def _target_frame(result: Calibration) -> "pd.DataFrame":
    import pandas as pd

    columns = ["target", "t", "value", "low", "high", "model", "model_low", "model_high"]
    return pd.DataFrame(_target_rows(result), columns=columns)


def files(result: Calibration) -> Contents:
    return {
        "calibration.csv": result.to_frame(),
        "calibration-targets.csv": _target_frame(result),
        "calibration-draws.csv": result.draws,
        "calibration": result.plot,
    }
