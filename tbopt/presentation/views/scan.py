"""The optimum at each point of a grid."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import TypeVar

from tbopt.presentation.blocks import Block, Entry, Line, Numeral, Paragraph, Tabular, terms, title
from tbopt.presentation.files import Contents
from tbopt.studies.batch import Row
from tbopt.studies.batch.tables import columns_of
from tbopt.studies.scan import Scan
from tbopt.text.digits import Errors

AnyRow = TypeVar("AnyRow", bound=Row)

_MOST_ROWS_SHOWN = 250
_ROWS_AT_EACH_END = 10
_MOST_FAILURES_LISTED = 10


def blocks(scan: Scan) -> Iterator[Block]:
    yield title(scan.problem, f"scan of {', '.join(scan.grid)}", f"{scan.seconds:.1f} s")
    columns = columns_of(scan.problem, scan.rows, solved=scan.solved)
    del columns["message"]
    # Without solves, the tolerance is the accuracy of R0 itself.
    errors = Errors.at(scan.tolerance) if scan.solved else Errors(scan.tolerance, scan.tolerance)
    for name in list(columns)[len(scan.grid) + 1 :]:
        error = errors.objective if name == "objective" else errors.shape
        size = scan.problem.horizon_bounds[1] - scan.problem.start_time if name == "horizon" else None
        columns[name] = [Numeral.within(value, error, size) for value in columns[name]]
    caption, rows = "Each point", list(zip(*columns.values(), strict=True))
    if cut := len(rows) > _MOST_ROWS_SHOWN:
        caption = (
            f"The first and last {_ROWS_AT_EACH_END} points (--json, --out and to_frame() give them all)"
        )
        rows[_ROWS_AT_EACH_END:-_ROWS_AT_EACH_END] = [("",) * len(columns)]
    yield Tabular(caption, list(columns), rows, digits=7, captioned=cut)
    yield Paragraph(scan.summary())
    yield from unverified(scan.rows, list(scan.grid), lambda row: row.values.values(), scan.solved)


def files(scan: Scan) -> Contents:
    applies = {
        "outputs": True,
        "controls": scan.solved and bool(scan.problem.controls),
        "heatmap": sum(len(set(axis)) > 1 for axis in scan.grid.values()) > 1,
        "tradeoff": scan.solved and bool(scan.problem.equations.outputs),
    }
    figures = {f"scan-{kind}": partial(scan.plot, kind) if drawn else None for kind, drawn in applies.items()}
    return {"scan.csv": scan.to_frame(), **figures}


def unverified(
    rows: Sequence[AnyRow],
    headers: Sequence[Line],
    identify: Callable[[AnyRow], Iterable[Entry]],
    solved: bool = True,
) -> Iterator[Block]:
    """The first solves that have no verified optimum. `identify` fills the columns of `headers`."""
    if failed := [row for row in rows if row.failed]:
        shown = [(*identify(row), row.status, row.message) for row in failed[:_MOST_FAILURES_LISTED]]
        lacking = "Solves without a verified optimum" if solved else "Points without R0"
        caption = f"{lacking} ({len(shown)} of {len(failed)}; --json has them all)"
        yield Tabular(caption, [*headers, *terms("status", "cause")], shown, captioned=True)
