"""The rows of a study on disk: a heading that says which study it is, then one line of JSON for each row."""

import contextlib
import hashlib
import json
import math
import os
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from tbopt.common.arrays import Array
from tbopt.common.status import Status
from tbopt.errors import ProblemError
from tbopt.method import Settings
from tbopt.problem import Problem, schema
from tbopt.results.plain import plain
from tbopt.studies.batch.cases import STATUSES, Case, Row
from tbopt.trajectory import Piecewise, Policy
from tbopt.version import FORMAT, __version__

FILE_NAME = "rows.jsonl"
_SYNC_SECONDS = 2.0
# A lock on Windows also bars readers, so it is put on a byte that lies beyond the rows.
_LOCKED_BYTE = 2**31 - 2
# The last bits of exp and log differ between machines and between releases of NumPy. Numbers that agree to
# this many digits are the same to a study, whose tightest tolerance is coarser.
_DIGITS = 12
_IRRELEVANT_TABLES = (*schema.TEXTS, "labels", "uncertainty", "strategies")
_IDENTITY_WORDS = {
    "study": "kind of study",
    "problem": "problem",
    "seed": "seed",
    "points": "set of points",
    "tolerance": "tolerance",
    "search": "setting of --search",
}
_locked: set[int] = set()


def _leave_locks() -> None:
    """In a forked process, such as a worker of a user's executor, which may outlive the study."""
    # Each descriptor stays open, on nothing, since a file object still owns its number.
    while _locked:
        with Path(os.devnull).open("rb") as nothing:
            os.dup2(nothing.fileno(), _locked.pop(), inheritable=False)


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_leave_locks)


class Store:
    """A study's open file of rows. `rows` has those that earlier runs left, by index."""

    def __init__(
        self, folder: str | os.PathLike[str], heading: Mapping[str, Any], points: Sequence[Case]
    ) -> None:
        self.path = Path(folder).expanduser() / FILE_NAME
        self.rows: dict[int, Row] = {}
        self._outputs = heading["outputs"]
        self._synced = time.monotonic()
        with self._explaining():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.path = _path_for(self.path.parent, heading["study"])
            self._file: IO[bytes] = self.path.open("a+b")
            try:
                self._lock()
                self._resume(heading, {point.index: point for point in points})
            except BaseException:
                self.close()
                raise

    def add(self, point: Case, row: Row) -> None:
        """Append the row of `point` to the file."""
        record = {"index": point.index, "off": point.off, **row.to_dict()}
        if row.time is not None:
            record |= {"time": plain(row.time), "curves": plain(row.curves)}
        if row._sketch is not None:
            record["sketch"] = plain(row._sketch)
        if row._errors:
            record |= {"errors": plain(row._errors), "accuracy": plain(row._accuracy)}
        if policy := row._policy:
            record["policy"] = plain([policy.edges, policy.curve.coefficients, policy.lower, policy.upper])
        if point.tolerance:
            # It stands beside the study's own row, and only `recall` finds it.
            record |= {"index": None, "posed": _posing(point)}
        if point.posed:
            record |= {"posed": _posing(point), "shadow_prices": plain(row._shadow_prices)}
        with self._explaining():
            self._append(_line(record))

    def recall(self, points: Sequence[Case]) -> dict[int, Row]:
        """The saved rows, by index, of points that were not known when the file was opened."""
        posings, rows = [_posing(point) for point in points], {}
        with self._explaining():
            self._file.seek(0)
            for record in map(_record, self._file):
                for point, posing in zip(points, posings, strict=True):
                    if record.get("posed") != posing:
                        continue
                    if saved := _row(record | {"index": point.index}, {point.index: point}, self._outputs):
                        rows[point.index] = saved[1]
        return rows

    def close(self) -> None:
        # Every line was flushed as it came, so an error here has been reported already.
        with contextlib.suppress(OSError), self._file:
            if sys.platform != "win32" and self._file.fileno() in _locked:
                import fcntl

                _locked.remove(self._file.fileno())
                # Closing would not do, while a process that has just been forked still has its copy.
                fcntl.flock(self._file, fcntl.LOCK_UN)

    def _append(self, line: bytes) -> None:
        self._file.write(line)
        self._file.flush()
        # Flushing survives the death of the process. Surviving a power cut is too slow to do for each row.
        if time.monotonic() > self._synced + _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    def _lock(self) -> None:
        try:
            if sys.platform == "win32":
                import msvcrt

                self._file.seek(_LOCKED_BYTE)
                msvcrt.locking(self._file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                # Unlike lockf, this bars other threads, and lasts if the process reads the file meanwhile.
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                _locked.add(self._file.fileno())
        except (BlockingIOError, PermissionError):
            raise self._refusal("another run is writing here. Wait for it to end") from None
        except OSError:
            pass  # Some network file systems have no locks.

    def _resume(self, heading: Mapping[str, Any], points: Mapping[int, Case]) -> None:
        """Write the heading to a new file, or check it and read the rows. A torn last line is dropped."""
        self._file.seek(0)
        line, expected = self._file.readline(), _line(heading)
        if line != expected and expected.startswith(line):
            self._file.truncate(0)
            self._append(expected)
            return
        self._check(_record(line), heading, points)
        intact = True
        for line in self._file:
            saved = _row(_record(line), points, heading["outputs"])
            intact = saved is not None
            if saved is not None:
                self.rows[saved[0]] = saved[1]
        if not line.endswith(b"\n"):
            if intact:
                self._append(b"\n")
            else:
                self._file.truncate(self._file.tell() - len(line))

    def _check(
        self, saved: Mapping[str, Any], heading: Mapping[str, Any], points: Mapping[int, Case]
    ) -> None:
        """Refuse a `saved` heading that is not this study's."""
        if not isinstance(saved.get("format"), int) or "study" not in saved:
            raise self._refusal("this is not a study's file as tbopt wrote it. Move it away")
        if saved["format"] > FORMAT:
            raise self._refusal(
                f"the rows are in format {saved['format']}, and this tbopt reads {FORMAT}. Upgrade tbopt"
            )
        for key in _differences(saved, heading):
            if key == "points" and saved.get("size") == len(points) and self._only_rounding_differs(points):
                continue
            detail = "" if key in ("problem", "points") else f" ({saved.get(key)}, not {heading[key]})"
            raise self._refusal(
                f"the folder holds a different study, with another {_IDENTITY_WORDS[key]}{detail}. "
                "Repeat that study to resume it"
            )

    def _only_rounding_differs(self, points: Mapping[int, Case]) -> bool:
        """Whether the saved rows are at these points, and some are off in their last digits.

        That explains a digest which was taken of unrounded numbers, or of one that rounds either way.
        """
        start, inexact = self._file.tell(), False
        for record in map(_record, self._file):
            if isinstance(index := record.get("index"), int) and index in points:
                if not _same_values(record.get("values"), points[index].values):
                    return False
                inexact |= record["values"] != points[index].values
        self._file.seek(start)
        return inexact

    def _refusal(self, words: str) -> ProblemError:
        return ProblemError(f"{self.path}: {words}, or choose another folder for --out.")

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self._refusal(f"cannot save the rows ({error.strerror or error}). Mend that") from None


def _path_for(folder: Path, study: str) -> Path:
    """The first kind of study to use a folder has `FILE_NAME`. Each other kind has a file named after it."""
    first, named = folder / FILE_NAME, folder / f"rows-{study}.jsonl"
    if named.exists():
        return named
    with contextlib.suppress(OSError), first.open("rb") as file:
        if _record(file.readline()).get("study", study) != study:
            return named
    return first


def _posing(point: Case) -> list[Any]:
    """What tells a saved row from the others at the same values."""
    return [point.tolerance, list(point.off)] if point.tolerance else [repr(point.posed), plain(point.via)]


def _line(record: Mapping[str, Any]) -> bytes:
    return json.dumps(record, separators=(",", ":"), allow_nan=False).encode() + b"\n"


def _record(line: bytes) -> dict[str, Any]:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}


def _row(
    record: Mapping[str, Any], points: Mapping[int, Case], outputs: Sequence[str]
) -> tuple[int, Row] | None:
    """The index and row in a record, or None where it is damaged and its point must be solved again."""

    def number(value: Any) -> float:
        return math.nan if value is None else float(value)

    try:
        point = points[record["index"]]
        row = Row(
            point.values,
            Status(record["status"]),
            number(record["objective"]),
            {name: number(record["outputs"][name]) for name in outputs},
            number(record["horizon"]),
            str(record["message"]),
            tuple(map(str, record["warnings"])),
            int(record["iterations"]),
            float(record["seconds"]),
            np.array(record["time"], float) if "time" in record else None,
            {name: np.array(curve, float) for name, curve in record.get("curves", {}).items()},
            _sketch(record),
            decisions={name: number(value) for name, value in record.get("decisions", {}).items()},
            _shadow_prices={name: number(value) for name, value in record.get("shadow_prices", {}).items()},
            _errors={name: number(record["errors"][name]) for name in outputs if "errors" in record},
            _accuracy=number(record.get("accuracy")),
            _policy=_policy(record),
        )
        belongs = _same_values(record["values"], point.values) and tuple(record["off"]) == point.off
    except (AttributeError, KeyError, TypeError, ValueError):
        return None
    sound = row.status in STATUSES and (row.status == Status.OPTIMAL) == math.isfinite(row.objective)
    return (point.index, row) if belongs and sound else None


def _sketch(record: Mapping[str, Any]) -> Array | None:
    if "sketch" not in record:
        return None
    sketch = np.array(record["sketch"], float)
    if sketch.ndim != 2 or not sketch.size or not np.isfinite(sketch).all():
        raise ValueError("damaged sketch")
    return sketch


def _policy(record: Mapping[str, Any]) -> Policy | None:
    if "policy" not in record:
        return None
    edges, coefficients, lower, upper = (np.array(part, float) for part in record["policy"])
    pieces, _, columns = coefficients.shape
    fitting = (edges.shape, lower.shape, upper.shape) == ((pieces + 1,), (columns,), (columns,))
    if not (fitting and (np.diff(edges) > 0).all() and np.isfinite(coefficients).all()):
        raise ValueError("damaged policy")
    # JSON has null for an infinite bound.
    return Policy(Piecewise(edges, coefficients), np.fmax(lower, -np.inf), np.fmin(upper, np.inf))


def heading_of(
    study: str, problem: Problem, points: Sequence[Case], settings: Settings, seed: int | None
) -> dict[str, Any]:
    """What identifies a study. It leaves out what changes no row: labels, texts and distributions."""
    tables = _tables(problem)
    changes = [(point.values, point.off) for point in sorted(points, key=lambda point: point.index)]
    return {
        "format": FORMAT,
        "version": __version__,
        "study": study,
        "problem": _digest(tables),
        "points": _digest(changes),
        "rounded": {"problem": _digest(_rounded(tables)), "points": _digest(_rounded(changes))},
        "size": len(points),
        "outputs": list(problem.equations.outputs),
        "seed": None if seed is None else int(seed),
        "tolerance": float(settings.tolerance),
        "search": settings.search,
    }


def _differences(saved: Mapping[str, Any], heading: Mapping[str, Any]) -> list[str]:
    """The keys of `_IDENTITY_WORDS` in which a saved heading is that of another study."""
    # A heading need not name the search. Its rows are then kept under either setting.
    saved = {"search": heading["search"], **saved}
    rounded = saved["rounded"] if isinstance(saved.get("rounded"), dict) else {}
    alike = [key for key, digest in heading["rounded"].items() if rounded.get(key) == digest]
    if _rounded(saved.get("tolerance")) == _rounded(heading["tolerance"]):
        alike.append("tolerance")
    return [key for key in _IDENTITY_WORDS if key not in alike and saved.get(key) != heading[key]]


def is_of(saved: Mapping[str, Any], problem: Problem) -> bool:
    """Whether a saved heading is that of a study of `problem`."""
    tables = _tables(problem)
    digests = (saved["problem"], saved.get("rounded", {}).get("problem"))
    return _digest(tables) in digests or _digest(_rounded(tables)) in digests


def _tables(problem: Problem) -> dict[str, Any]:
    return {key: table for key, table in problem.to_dict().items() if key not in _IRRELEVANT_TABLES}


def _same_values(saved: Any, values: Mapping[str, float]) -> bool:
    """Whether a saved row's values are these, but for rounding."""
    return (
        isinstance(saved, dict)
        and saved.keys() == values.keys()
        and all(isinstance(value, int | float) for value in saved.values())
        and all(math.isclose(saved[name], values[name], rel_tol=10.0 ** (1 - _DIGITS)) for name in values)
    )


def _rounded(data: Any) -> Any:
    if isinstance(data, int | float) and not isinstance(data, bool):
        return float(f"{data:.{_DIGITS}g}") + 0.0
    if isinstance(data, Mapping):
        return {key: _rounded(value) for key, value in data.items()}
    return [_rounded(item) for item in data] if isinstance(data, list | tuple) else data


def _digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()
