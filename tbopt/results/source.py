"""The files that a saved result is restored from."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from tbopt.results.kinds import UNVERIFIED
from tbopt.results.plain import Document

if TYPE_CHECKING:
    from tbopt.problem import Problem


@dataclass(frozen=True)
class Source:
    """A `document`, the `path` of its file, and its problem, which is `foreign` if it was not saved there."""

    path: Path
    document: Document
    problem: "Problem"
    foreign: bool

    def beside(self, ending: str) -> Path:
        return self.path.with_name(self.path.stem + ending)

    def solves(self, study: str) -> dict[int, Document]:
        """By rising index, the rows that a study saved as it went. A failed one's lie in the folder above."""
        folder = self.path.parent
        for file in sorted((folder.parent if folder.name == UNVERIFIED else folder).glob("rows*.jsonl")):
            heading, rows = journal(file)
            if heading.get("study") == study:
                return dict(sorted(rows.items()))
        return {}

    def rows_with_curves(self, study: str) -> list[Document]:
        """The document's rows, each with the policy that was saved as it was solved."""
        solves, rows = self.solves(study), []
        for index, row in enumerate(self.document["rows"]):
            solve = solves.get(index, {})
            same = "time" in solve and solve["objective"] == row["objective"]
            rows.append({**row, "time": solve["time"], "curves": solve["curves"]} if same else row)
        return rows


def journal(file: Path) -> tuple[Document, dict[int, Document]]:
    """The heading of a study's file of rows, and its rows by index."""
    records = _records(file)
    heading = next(records, {})
    return heading, {record["index"]: record for record in records if isinstance(record.get("index"), int)}


def _records(file: Path) -> Iterator[Document]:
    """The lines that are JSON objects. A run that was cut off may have left half a line."""
    for line in file.read_bytes().splitlines():
        with suppress(ValueError, RecursionError):
            if isinstance(record := json.loads(line), dict):
                yield record
