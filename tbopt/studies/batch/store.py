"""The rows of a study on disk: a heading that says which study it is, then one line of JSON for each row."""

import contextlib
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
from tbopt.results.plain import plain
from tbopt.studies.batch.cases import STATUSES, Case, Row
from tbopt.studies.batch.identity import WORDS, differences, same_values
from tbopt.version import FORMAT

FILE_NAME = "rows.jsonl"
_SYNC_SECONDS = 2.0
# A lock on Windows also bars readers, so it is put on a byte that lies beyond the rows.
_LOCKED_BYTE = 2**31 - 2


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
        record = {"index": point.index, "off": point.off, **row.to_dict()}
        if row.time is not None:
            record |= {"time": plain(row.time), "curves": plain(row.curves)}
        if row._sketch is not None:
            record["sketch"] = plain(row._sketch)
        if row._errors:
            record |= {"errors": plain(row._errors), "accuracy": plain(row._accuracy)}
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
                    if record.get("posed") == posing and (
                        found := _row(record | {"index": point.index}, {point.index: point}, self._outputs)
                    ):
                        rows[point.index] = found[1]
        return rows

    def close(self) -> None:
        # Every line was flushed as it came, so an error here has been reported already.
        with contextlib.suppress(OSError):
            self._file.close()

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

                # Unlike flock, this lock is not inherited by the forked workers of a user's executor.
                fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise self._refusal("another run is writing here. Wait for it to end") from None
        except OSError:
            pass  # Some network file systems have no locks.

    def _resume(self, heading: Mapping[str, Any], points: Mapping[int, Case]) -> None:
        self._file.seek(0)
        line, expected = self._file.readline(), _line(heading)
        if line != expected and expected.startswith(line):
            self._file.truncate(0)
            self._append(expected)
            return
        self._check(_record(line), heading, points)
        whole = True
        for line in self._file:
            found = _row(_record(line), points, heading["outputs"])
            whole = found is not None
            if found is not None:
                self.rows[found[0]] = found[1]
        if not line.endswith(b"\n"):
            if whole:
                self._append(b"\n")
            else:
                self._file.truncate(self._file.tell() - len(line))

    def _check(
        self, saved: Mapping[str, Any], heading: Mapping[str, Any], points: Mapping[int, Case]
    ) -> None:
        if not isinstance(saved.get("format"), int) or "study" not in saved:
            raise self._refusal("this is not a study's file as tbopt wrote it. Move it away")
        if saved["format"] > FORMAT:
            raise self._refusal(
                f"the rows are in format {saved['format']}, and this tbopt reads {FORMAT}. Upgrade tbopt"
            )
        for key in differences(saved, heading):
            if key == "points" and saved.get("size") == len(points) and self._only_rounding_differs(points):
                continue
            detail = "" if key in ("problem", "points") else f" ({saved.get(key)}, not {heading[key]})"
            raise self._refusal(
                f"the folder holds a different study, with another {WORDS[key]}{detail}. "
                "Repeat that study to resume it"
            )

    def _only_rounding_differs(self, points: Mapping[int, Case]) -> bool:
        """Whether the saved rows are at these points, and some are off in their last digits.

        That explains a digest which was taken of unrounded numbers, or of one that rounds either way.
        """
        start, inexact = self._file.tell(), False
        for record in map(_record, self._file):
            if isinstance(index := record.get("index"), int) and index in points:
                if not same_values(record.get("values"), points[index].values):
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
    first, own = folder / FILE_NAME, folder / f"rows-{study}.jsonl"
    if own.exists():
        return own
    with contextlib.suppress(OSError), first.open("rb") as file:
        if _record(file.readline()).get("study", study) != study:
            return own
    return first


def _posing(point: Case) -> list[Any]:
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
            decisions={name: number(own) for name, own in record.get("decisions", {}).items()},
            _shadow_prices={name: number(own) for name, own in record.get("shadow_prices", {}).items()},
            _errors={name: number(record["errors"][name]) for name in outputs if "errors" in record},
            _accuracy=number(record.get("accuracy")),
        )
        belongs = same_values(record["values"], point.values) and tuple(record["off"]) == point.off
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
