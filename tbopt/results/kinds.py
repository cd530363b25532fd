"""The table of results: one row for each kind, which everything that depends on the kind reads.

A row names its parts and does not import them, so that a command loads only what it uses. `imported` fetches
one. It is the only way in which a lower floor calls a higher one.
"""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Section:
    """A result's section of the report.

    Attributes:
        place: Its rank among the sections on studies.
        parts: `parts(result, findings)` yields its blocks and figures.
        study: `study(findings)` adds the result to the findings, once there is a verified optimum.
        applies: Whether the findings call for it. Without this they always do, and its absence is explained.
    """

    place: int
    title: str
    parts: str
    study: str = ""
    applies: Callable[[Any], object] | None = None


@dataclass(frozen=True)
class Kind:
    """A kind of result. Its `name` is the key "kind" of its JSON, and the stem of its files.

    Attributes:
        result: Its class, a `Result`.
        view: `view(result)` yields the blocks that the terminal, a notebook and LaTeX show.
        files: `files(result)` gives the tables and figures that --out saves.
        figure: `figure(result, canvas=..., ...)` draws it, with the choices of its `plot`.
        runs: `runs(result)` yields the runs that `tbopt.plot` lays over others.
        overlaid: Whether `tbopt.plot` draws those runs by default, instead of the figure.
        part_of: The kind in whose JSON it is saved, under its own name.
    """

    name: str
    result: str
    view: str = ""
    files: str = ""
    figure: str = ""
    runs: str = ""
    section: Section | None = None
    overlaid: bool = False
    part_of: str = ""


_ROWS = (
    Kind(
        "solution",
        "tbopt.solution.solution.Solution",
        view="views.solve.blocks",
        files="views.solve.files",
        figure="figures.solve.solution_figure",
        runs="figures.solve.runs",
    ),
    Kind(
        "simulation",
        "tbopt.evaluation.result.Simulation",
        view="views.simulate.blocks",
        files="views.simulate.files",
        figure="figures.simulate.simulation_figure",
        runs="figures.simulate.runs",
    ),
    Kind(
        "comparison",
        "tbopt.studies.compare.result.Comparison",
        view="views.compare.blocks",
        files="views.compare.files",
        figure="figures.compare.comparison_figure",
        runs="figures.compare.runs",
        section=Section(
            1,
            "Comparison with the sweep",
            "report.result_sections.comparison",
            study="tbopt.studies.report.study.with_comparison",
        ),
    ),
    Kind(
        "sensitivity",
        "tbopt.studies.sensitivity.result.Sensitivity",
        view="views.sensitivity.blocks",
        files="views.sensitivity.files",
        figure="figures.sensitivity.sensitivity_figure",
        runs="figures.sensitivity.runs",
        section=Section(
            2,
            "Sensitivity",
            "report.result_sections.sensitivity",
            study="tbopt.studies.report.study.with_sensitivity",
        ),
    ),
    Kind(
        "robust",
        "tbopt.studies.robust.result.Robust",
        view="views.robust.blocks",
        files="views.robust.files",
        figure="figures.robust.robust_figure",
        runs="figures.robust.runs",
        section=Section(
            5,
            "One policy under uncertainty",
            "report.result_sections.robust",
            study="tbopt.studies.report.study.with_robust",
            applies=lambda findings: findings.problem.equations.uncertainty,
        ),
    ),
    Kind(
        "global",
        "tbopt.studies.global_sensitivity.result.GlobalSensitivity",
        view="views.global_sensitivity.blocks",
        files="views.global_sensitivity.files",
        figure="figures.global_sensitivity.global_figure",
    ),
    Kind(
        "scan",
        "tbopt.studies.scan.result.Scan",
        view="views.scan.blocks",
        files="views.scan.files",
        figure="figures.scan.scan_figure",
        runs="figures.scan.runs",
    ),
    Kind(
        "strategies",
        "tbopt.studies.strategies.result.Strategies",
        view="views.strategies.blocks",
        files="views.strategies.files",
        figure="figures.strategies.strategies_figure",
        runs="figures.strategies.runs",
        overlaid=True,
        section=Section(
            3,
            "Strategies",
            "report.result_sections.strategies",
            study="tbopt.studies.report.study.with_strategies",
        ),
    ),
    Kind(
        "tradeoff",
        "tbopt.studies.tradeoff.result.Tradeoff",
        view="views.tradeoff.blocks",
        files="views.tradeoff.files",
        figure="figures.tradeoff.tradeoff_figure",
        runs="figures.tradeoff.runs",
        section=Section(
            4,
            "What each budget buys",
            "report.result_sections.tradeoff",
            study="tbopt.studies.report.study.with_tradeoff",
            applies=lambda findings: findings.weighed,
        ),
    ),
    Kind(
        "analysis",
        "tbopt.analysis.result.Analysis",
        view="views.analyze.blocks",
        files="views.analyze.files",
        figure="figures.analyze.analysis_figure",
        section=Section(6, "R₀ and equilibria", "report.result_sections.analysis"),
    ),
    Kind(
        "branches",
        "tbopt.analysis.branches.Branches",
        view="views.analyze.stretches",
        figure="figures.analyze.branches_figure",
        part_of="analysis",
    ),
    Kind(
        "portrait",
        "tbopt.analysis.portrait.Portrait",
        figure="figures.analyze.portrait_figure",
        part_of="analysis",
    ),
    Kind(
        "fit",
        "tbopt.fitting.result.Fit",
        view="views.fit.blocks",
        files="views.fit.files",
        figure="figures.fit.fit_figure",
    ),
    Kind("derivation", "tbopt.derivation.result.Derivation", files="views.problem.derivation_files"),
)
KINDS = {kind.name: kind for kind in _ROWS}


def imported(name: str) -> Any:
    """The class or function with this dotted name, which starts at `tbopt` or in `tbopt.presentation`."""
    module, _, member = name.rpartition(".")
    package = "" if name.startswith("tbopt.") else "tbopt.presentation."
    return getattr(importlib.import_module(package + module), member)


def kind_of(result: object) -> Kind:
    """The row of a result's class, or of the nearest base class that has one."""
    by_class = {kind.result: kind for kind in KINDS.values()}
    classes = (f"{base.__module__}.{base.__qualname__}" for base in type(result).__mro__)
    return by_class[next(name for name in classes if name in by_class)]


def report_sections() -> dict[str, Section]:
    """By kind, the report's sections on studies, in the order of the page."""
    sections = {name: kind.section for name, kind in KINDS.items() if kind.section}
    return dict(sorted(sections.items(), key=lambda entry: entry[1].place))
