"""The order of the page, and its rendering."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import jinja2
from markupsafe import Markup

from tbopt.common.status import Status
from tbopt.presentation import html
from tbopt.presentation.blocks import Tabular
from tbopt.presentation.report import model_sections, result_sections
from tbopt.presentation.report.pictures import Gallery, Part, drawing
from tbopt.studies.report import Findings
from tbopt.text.quoting import printable
from tbopt.version import __version__

# The answer comes first, then the question, then the studies around it. A section with no parts is dropped.
_SECTIONS: dict[str, tuple[str, Callable[[Findings], Iterable[Part]]]] = {
    "outcomes": ("Outcomes", result_sections.outcomes),
    "policy": ("The policy", result_sections.policy),
    "simulation": ("The course of the model", result_sections.simulation),
    "constraints": ("Constraints and shadow prices", result_sections.constraints),
    "checks": ("Checks", result_sections.checks),
    "model": ("The model", model_sections.model),
    "values": ("Parameters and initial values", model_sections.values),
    "conditions": ("Optimality conditions", model_sections.conditions),
    "comparison": ("Comparison with the sweep", result_sections.comparison),
    "sensitivity": ("Sensitivity", result_sections.sensitivity),
    "strategies": ("Strategies", result_sections.strategies),
    "tradeoff": ("What each budget buys", result_sections.tradeoff),
    "robust": ("One policy under uncertainty", result_sections.robust),
    "analysis": ("R₀ and equilibria", result_sections.analysis),
    "repeat": ("How to repeat this", model_sections.repeating),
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


def page_of(found: Findings) -> tuple[str, tuple[str, ...]]:
    """The page, and the names of its sections."""
    titles = {name: title for name, (title, _) in _SECTIONS.items()}
    if not found.optimum and "policy" not in found.left_out:
        titles["policy"] = "The last attempt"
    with drawing():
        every = [
            _Section(name, titles[name], list(_rendered(write(found))))
            for name, (_, write) in _SECTIONS.items()
        ]
    sections = [section for section in every if section.parts]
    reasons: dict[str, list[str]] = {}
    for part, reason in found.left_out.items():
        reasons.setdefault(reason, []).append(titles.get(part, part.capitalize()))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    text = environment.get_template("page.html.jinja").render(
        problem=found.problem,
        horizon=" to ".join(dict.fromkeys(f"{end:.10g}" for end in found.problem.horizon_bounds)),
        start=f"{found.problem.start_time:.10g}",
        status=found.status,
        verdict=_VERDICTS[found.status],
        meaning=_meaning(found),
        warnings=found.warnings,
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


def _meaning(found: Findings) -> str:
    if found.optimum:
        return (
            f"The policy passed every check, at a tolerance of {found.tolerance:g}. "
            "It is a local optimum: a better one may lie elsewhere."
        )
    return found.message or f"{found.left_out['policy']} This page shows the model as it is."
