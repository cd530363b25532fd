"""The public `report`, and what it returns."""

import html
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tbopt.common.interrupts import interruptible
from tbopt.common.progress import Advance, unwatched
from tbopt.common.status import Status
from tbopt.errors import ProblemError
from tbopt.presentation.files import writable_file, write_file
from tbopt.presentation.report.page import page_of
from tbopt.problem import Problem
from tbopt.results.plain import fields_of
from tbopt.results.result import Show
from tbopt.studies.report import findings_of
from tbopt.version import FORMAT, __version__


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report:
    """A page, and what it says in brief.

    `status` is the solve's, or "simulated" where there is nothing to optimise. `sections` names the page's
    parts in order, and `left_out` gives the reason for each that it lacks. `objective` is None unless it
    is a verified optimum.
    """

    problem: Problem
    html: str
    status: Status
    objective: float | None
    message: str
    sections: tuple[str, ...]
    left_out: Mapping[str, str]
    warnings: tuple[str, ...]
    path: Path | None = None

    def to_dict(self) -> dict[str, Any]:
        """What `tbopt report --json` prints: everything but the page itself."""
        return {
            "format": FORMAT,
            "version": __version__,
            "problem": self.problem.name,
            **fields_of(self, "status objective message sections left_out warnings"),
            "path": None if self.path is None else str(self.path),
            "bytes": len(self.html.encode()),
        }

    def __repr__(self) -> str:
        missing = f", without {', '.join(self.left_out)}" if self.left_out else ""
        return f"<Report of {self.problem.name!r}: {self.status}{missing}>"

    def _repr_html_(self) -> str:
        # A frame keeps the page's style out of the notebook, and the notebook's typesetter out of the page.
        look = "width:100%;height:40em;border:1px solid #ccc;background:#fff"
        frame = f'title="Report" sandbox="allow-downloads" style="{look}"'
        return f'<div><iframe {frame} srcdoc="{html.escape(self.html)}"></iframe></div>'


@interruptible
def report(
    problem: Problem,
    out: str | os.PathLike[str] | None = None,
    *,
    cost: str | None = None,
    burden: str | None = None,
    recovered: str | None = None,
    tolerance: float = 1e-6,
    time_limit: float = 300.0,
    search: str | bool = "on",
    every: float | str | None = None,
    show: Show = None,
) -> Report:
    """Solve and study a problem, and set it all out on one self-contained HTML page.

    A problem without a verified optimum still gets a page, which says so. Look at the result's `status`.

    Args:
        problem: From `load` or `Problem.from_dict`.
        out: The file to write, ending in .html. It is replaced whole or not at all.
        cost, burden: The outputs by which strategies and budgets are weighed, as in `strategies`.
        recovered: The output for the infection averted ratio, as in `strategies`.
        tolerance, search: As in `solve`.
        every, show: As in `solve`. By default a period is the shortest hold, or a year.
        time_limit: Seconds for each solve. A study that would take longer in all is left out.

    Raises:
        ProblemError: The problem or an option is wrong, or `out` cannot be written.
    """
    path = None if out is None else page_path(out)
    solving: dict[str, Any] = {"tolerance": tolerance, "time_limit": time_limit, "search": search}
    result = report_of(
        problem, cost=cost, burden=burden, recovered=recovered, every=every, show=show, **solving
    )
    return result if path is None else saved(result, path)


def report_of(problem: Problem, *, progress: Advance = unwatched, **options: Any) -> Report:
    """As `report`, with nothing written."""
    findings = findings_of(problem, progress=progress, **options)
    text, sections = page_of(findings)
    return Report(
        problem=problem,
        # Half of a surrogate pair, as in a file name that is not UTF-8, could not be written or shown.
        html=text.encode(errors="backslashreplace").decode(),
        status=findings.status,
        objective=findings.optimum.objective if findings.optimum else None,
        message=findings.message,
        sections=sections,
        left_out=dict(findings.left_out),
        warnings=findings.warnings,
    )


def page_path(out: object) -> Path:
    """Where the page goes, checked before any work."""
    if not isinstance(out, str | os.PathLike) or Path(out).suffix.lower() not in (".html", ".htm"):
        shown = os.fspath(out) if isinstance(out, os.PathLike) else out
        raise ProblemError(
            f"The report is one web page, so out must end in .html, as report.html does, not {shown!r}."
        )
    return writable_file(out)


def saved(result: Report, path: Path) -> Report:
    return replace(result, path=write_file(path, result.html))
