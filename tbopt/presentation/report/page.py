"""The order of the page, and its rendering."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import jinja2
from markupsafe import Markup

from tbopt.common.status import Status
from tbopt.presentation import html
from tbopt.presentation.blocks import Tabular
from tbopt.presentation.report import model_sections, period_section, result_sections
from tbopt.presentation.report.pictures import Gallery, Part, drawing
from tbopt.results.kinds import imported, report_sections
from tbopt.studies.report import Findings
from tbopt.text.quoting import printable
from tbopt.version import __version__

# The answer comes first, then the question. The studies' sections follow, from their rows of `KINDS`.
_SECTIONS: dict[str, tuple[str, Callable[[Findings], Iterable[Part]]]] = {
    "outcomes": ("Outcomes", result_sections.outcomes),
    "policy": ("The policy", result_sections.policy),
    "simulation": ("The course of the model", result_sections.simulation),
    "periods": ("By period", period_section.by_period),
    "constraints": ("Constraints and shadow prices", result_sections.constraints),
    "checks": ("Checks", result_sections.checks),
    "model": ("The model", model_sections.model),
    "values": ("Parameters and initial values", model_sections.values),
    "conditions": ("Optimality conditions", model_sections.conditions),
}
# With its names, a table of this many other columns fits a printed page.
_MOST_COLUMNS = 6
_VERDICTS = {
    Status.OPTIMAL: "Optimal",
    Status.SIMULATED: "Simulated, not optimised",
    Status.INACCURATE: "Not verified",
    Status.INFEASIBLE: "Infeasible",
    Status.FAILED: "Failed",
}


@dataclass(frozen=True)
class _Section:
    name: str
    title: str
    parts: list[Gallery | Markup]


def page_of(findings: Findings) -> tuple[str, tuple[str, ...]]:
    """The page, and the names of its sections. A section with no parts is dropped."""
    studies = report_sections()
    titles = {name: title for name, (title, _) in _SECTIONS.items()}
    titles |= {name: section.title for name, section in studies.items()} | {"repeat": "How to repeat this"}
    if not findings.optimum and "policy" not in findings.left_out:
        titles["policy"] = "The last attempt"
    with drawing():
        parts = {name: write(findings) for name, (_, write) in _SECTIONS.items()}
        for name, study in studies.items():
            if name in findings.results:
                parts[name] = imported(f"{study.parts}.{name}")(findings.results[name], findings)
        parts["repeat"] = model_sections.repeating(findings)
        written = [_Section(name, titles[name], list(_rendered(parts[name]))) for name in parts]
    sections = [section for section in written if section.parts]
    reasons: dict[str, list[str]] = {}
    for part, reason in findings.left_out.items():
        reasons.setdefault(reason, []).append(titles.get(part, part.capitalize()))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    text = environment.get_template("page.html.jinja").render(
        problem=findings.problem,
        horizon=" to ".join(dict.fromkeys(f"{end:.10g}" for end in findings.problem.horizon_bounds)),
        start=f"{findings.problem.start_time:.10g}",
        status=findings.status,
        verdict=_VERDICTS[findings.status],
        meaning=_meaning(findings),
        warnings=findings.warnings,
        sections=sections,
        left_out=reasons,
        version=__version__,
    )
    return printable(text, prose=True), tuple(section.name for section in sections)


def _rendered(parts: Iterable[Part]) -> Iterator[Gallery | Markup]:
    """Each part as HTML, but for the figures, which the template numbers."""
    for part in parts:
        if isinstance(part, Gallery | Markup):
            yield part
        elif isinstance(part, Tabular):
            yield from map(html.render, part.in_parts(_MOST_COLUMNS))
        else:
            yield html.render(part)


def _meaning(findings: Findings) -> str:
    if findings.optimum:
        return (
            f"The policy passed every check, at a tolerance of {findings.tolerance:g}. "
            "It is a local optimum: a better one may lie elsewhere."
        )
    return findings.message or f"{findings.left_out['policy']} This page shows the model as it is."
