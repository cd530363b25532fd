"""Readers of the studies that have a row for each solve."""

import math
from collections.abc import Iterator
from itertools import product

from tbopt.common.status import Status
from tbopt.errors import ProblemError
from tbopt.studies.batch import Row
from tbopt.studies.global_sensitivity import GlobalSensitivity
from tbopt.studies.saved.restoring import restored
from tbopt.studies.saved.source import Document, Source
from tbopt.studies.scan.result import Scan
from tbopt.studies.strategies import Strategies, Strategy
from tbopt.studies.tradeoff.result import Purchase, Tradeoff


def scan(source: Source) -> Scan:
    rows = tuple(restored(Row, row) for row in _with_curves(source, "scan"))
    found = restored(Scan, source.document, problem=source.problem, rows=rows)
    # A tool that sorts the keys of JSON would otherwise turn a heat map on its side.
    if [tuple(row.values[name] for name in found.grid) for row in rows] != list(
        product(*found.grid.values())
    ):
        raise ValueError("its rows are not in the order of its grid")
    return found


def scan_from_rows(source: Source) -> Scan:
    """A scan that left only its rows, as one does that was stopped or was run from Python.

    The grid is that of the values met. The `document` is the heading of the rows.
    """
    heading, saved = source.document, [row for _, row in sorted(source.rows("scan").items())]
    if not saved:
        raise ProblemError(f"{source.path}: the scan was stopped before its first point. Run it again.")
    grid = {name: tuple(dict.fromkeys(row["values"][name] for row in saved)) for name in saved[0]["values"]}
    by_point = {tuple(row["values"].values()): restored(Row, row) for row in saved}
    outputs = dict.fromkeys(heading["outputs"], math.nan)
    rows = tuple(
        by_point.get(point)
        or Row(
            dict(zip(grid, point, strict=True)), Status.FAILED, math.nan, outputs, message="Not solved yet."
        )
        for point in product(*grid.values())
    )
    unfinished = (
        f"Only {len(saved)} of the scan's {heading['size']} points were saved. Repeat it to finish it."
    )
    return Scan(
        problem=source.problem,
        grid=grid,
        rows=rows,
        tolerance=heading["tolerance"],
        resumed=len(saved),
        seconds=sum(row.seconds for row in rows),
        warnings=(unfinished,) * (len(saved) < heading["size"]),
        solved=all(row.status != Status.ANALYZED for row in rows),
    )


def strategies(source: Source) -> Strategies:
    saved = source.document
    rows = tuple(restored(Strategy, row, values={}) for row in _with_curves(source, "strategies"))
    # The last warning of a study without costs is worked out again.
    faults = tuple(saved["warnings"][: None if saved["cost"] else -1])
    return restored(Strategies, saved, problem=source.problem, rows=rows, _faults=faults)


def global_sensitivity(source: Source) -> GlobalSensitivity:
    saved = source.document
    records = saved.get("rows") or [row for _, row in sorted(source.rows("sensitivity").items())]
    rows = [restored(Row, row) for row in records]
    if len(rows) != saved["solves"]:
        # A solve that ran out of time is not among the saved rows.
        rows = [*(row for row in rows if not row.failed), *(restored(Row, row) for row in saved["failures"])]
    if len(rows) != saved["solves"]:
        raise ProblemError(
            f"{source.path}: its samples are in rows.jsonl, which is missing or cut short. "
            "Keep the two together."
        )
    return restored(GlobalSensitivity, saved, problem=source.problem, rows=tuple(rows))


def tradeoff(source: Source) -> Tradeoff:
    def with_policy(row: Document) -> Document:
        return {**row, "values": {}, "time": row["time"] or None, "curves": row["controls"]}

    saved = source.document
    rows = tuple(
        restored(Purchase, {**with_policy(row), "icer": math.inf if row["icer_infinite"] else row["icer"]})
        for row in saved["rows"]
    )
    optimum = saved["optimum"] and restored(Row, with_policy(saved["optimum"]))
    return restored(Tradeoff, saved, problem=source.problem, rows=rows, optimum=optimum)


def _with_curves(source: Source, study: str) -> Iterator[Document]:
    """The document's rows, each with the policy that was saved as it was solved."""
    solves = source.rows(study)
    for index, row in enumerate(source.document["rows"]):
        solve = solves.get(index, {})
        same = "time" in solve and solve["objective"] == row["objective"]
        yield {**row, "time": solve["time"], "curves": solve["curves"]} if same else row
