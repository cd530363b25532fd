"""The public `read`: finding a result's files, and saying what is wrong with them."""

import json
import math
import os
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

from tbopt.common.interrupts import interruptible
from tbopt.common.status import Status
from tbopt.errors import ProblemError
from tbopt.problem import Problem, load, require_problem
from tbopt.results.kinds import KINDS, UNVERIFIED, imported
from tbopt.results.plain import Document, restored
from tbopt.results.source import Source, journal
from tbopt.saved import legacy
from tbopt.studies.batch import Row
from tbopt.studies.batch.store import is_of
from tbopt.studies.scan import Scan
from tbopt.text.files import read_text
from tbopt.text.suggestions import listing, suggestion
from tbopt.version import FORMAT


@interruptible
def read(path: str | os.PathLike[str], kind: str | None = None, *, problem: Problem | None = None) -> Any:
    """Open what a command saved with --out, as its Python function returned it. Nothing is solved.

    Args:
        path: The folder, or the result's JSON file.
        kind: Which result to take from a folder that has several, such as "solution" or "scan". An analysis
            may also hold "branches" and a "portrait".
        problem: Needed only where the problem's file is not beside the result, as after `--json > FILE`.

    Raises:
        ProblemError: There is no such result, or its files are damaged or of a newer format.
    """
    if not isinstance(path, str | os.PathLike):
        raise ProblemError(f"read takes the path of a folder or a JSON file, not {path!r}.")
    if kind is not None and kind not in KINDS:
        raise ProblemError(f"read: kind cannot be {kind!r}. {suggestion(str(kind), KINDS)}")
    if problem is not None:
        require_problem(problem)
    file = Path(os.path.expanduser(path))  # noqa: PTH111  (Path's own raises for an unknown user)
    try:
        if file.is_dir():
            file = _result_in(file, kind)
        return _from_rows(file, problem) if file.suffix == ".jsonl" else _from_document(file, kind, problem)
    except ProblemError:
        raise
    except OSError as error:
        raise ProblemError(f"Cannot read {error.filename or file}: {error.strerror or error}.") from None
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ProblemError(
            f"{file}: this result is not as tbopt saved it ({cause}). Run its command again."
        ) from error


def _result_in(folder: Path, kind: str | None) -> Path:
    """The file in a folder that holds its one result, or its one result of `kind`."""
    kinds_by_file: dict[Path, list[str]] = {}
    for place in (folder, folder / UNVERIFIED):
        for file in sorted(place.glob("*.json")):
            # Other programs' files are passed over, but damage to one of ours is told.
            with suppress(*(() if file.stem in KINDS else (ProblemError,))):
                kinds_by_file[file] = _kinds_in(_document(file))
        matches = [file for file, kinds in kinds_by_file.items() if (kind in kinds if kind else kinds)]
        if len(matches) > 1:
            names = listing(file.name for file in matches)
            raise ProblemError(f"{folder} holds several results: {names}. Name one, as in {matches[0]}.")
        if matches:
            return matches[0]
    if kind in (None, "scan") and (rows := sorted(folder.glob("rows*.jsonl"))):
        return next((file for file in rows if journal(file)[0].get("study") == "scan"), rows[0])
    present = [name for kinds in kinds_by_file.values() for name in kinds]
    if present:
        raise ProblemError(f"{folder} holds no {kind}. It has: {listing(present)}.")
    raise ProblemError(f"{folder} holds no result of tbopt. Give the folder that --out named.")


def _document(file: Path) -> Document:
    text = read_text(file)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        fault = f"is damaged or cut short ({error})" if file.suffix == ".json" else "is not JSON"
        raise ProblemError(f"{file} {fault}. Give the folder that --out named, or its JSON file.") from None
    return legacy.with_kind(_checked(file, document))


def _kinds_in(document: Document) -> list[str]:
    """The document's kind and then those of the parts that it holds, or none if the table lacks it."""
    name = document["kind"]
    if not isinstance(name, str) or name not in KINDS:
        return []
    return [name, *(part.name for part in KINDS.values() if part.part_of == name and part.name in document)]


def _checked(file: Path, document: Any) -> Document:
    if not isinstance(document, dict) or not isinstance(document.get("format"), int):
        raise ProblemError(
            f"{file} is no result of tbopt. Give the folder that --out named, or its JSON file."
        )
    if document["format"] > FORMAT:
        raise ProblemError(
            f"{file} is in format {document['format']}, and this tbopt reads {FORMAT}. Upgrade tbopt."
        )
    return document


def _from_document(file: Path, kind: str | None, problem: Problem | None) -> Any:
    document = _document(file)
    kinds = _kinds_in(document)
    if not kinds:
        why = f" Its command failed: {document['message']}" if document.get("message") else ""
        raise ProblemError(f"{file} holds no result that can be read.{why}")
    if kind and kind not in kinds:
        raise ProblemError(f"{file} holds no {kind}. It has: {listing(kinds)}.")
    beside = file.with_name(f"{file.stem}-problem.toml")
    if problem is None and not beside.is_file():
        raise _without_problem(file, beside.name)
    row = KINDS[kind or kinds[0]]
    source = Source(file, legacy.with_all_keys(document), problem or load(beside), problem is not None)
    return restored(imported(row.result), document[row.name] if row.part_of else source.document, source)


def _from_rows(file: Path, problem: Problem | None) -> Scan:
    """The scan in a file of rows. Without `problem`, its file is sought in that folder and the one above."""
    heading = _checked(file, journal(file)[0])
    if heading["study"] != "scan":
        raise ProblemError(
            f"{file} has the solves of a {heading['study']} study, without its result. "
            "Repeat the command with the same --out, which solves only what is missing."
        )
    if problem is not None and not is_of(heading, problem):
        raise ProblemError(
            f"{file} is not of {problem.origin}. "
            "Give the problem that it came from, with the same scenario and values."
        )
    folder = file.absolute().parent
    for candidate in () if problem else (*folder.glob("*.toml"), *folder.parent.glob("*.toml")):
        with suppress(ProblemError):
            if is_of(heading, near := load(candidate)):
                problem = near
    if problem is None:
        raise _without_problem(file, "its problem's file")
    return _scan_from_rows(Source(file, heading, problem, foreign=False))


def _scan_from_rows(source: Source) -> Scan:
    """A scan that left only its rows, as one does that was stopped or was run from Python.

    The grid is that of the values met. The `document` is the heading of the rows.
    """
    heading, saved = source.document, list(source.solves("scan").values())
    if not saved:
        raise ProblemError(f"{source.path}: the scan was stopped before its first point. Run it again.")
    grid = {name: tuple(dict.fromkeys(row["values"][name] for row in saved)) for name in saved[0]["values"]}
    by_point = {tuple(row["values"].values()): restored(Row, row, source) for row in saved}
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


def _without_problem(file: Path, name: str) -> ProblemError:
    return ProblemError(
        f"{file} needs {name} beside it, which --out saves. Or give the problem, as in "
        "tbopt.read(path, problem=problem)."
    )
