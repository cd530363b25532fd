"""The table of results: one row for each kind, which everything that depends on the kind reads.

A row names its modules and does not import them, so that a command loads only what it uses. `imported`
fetches from them. It is the only way in which a lower floor calls a higher one.
"""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

# The subfolder of --out for results that are not verified.
UNVERIFIED = "unverified"


@dataclass(frozen=True)
class Section:
    """The report's section on a kind of result, here called KIND.

    Attributes:
        place: Its rank among the sections on studies.
        parts: The module in which `KIND(result, findings)` yields its blocks and figures.
        study: The module in which `with_KIND(findings)` runs the study, once there is a verified optimum.
        applies: Whether the findings call for it. Without this they always do, and its absence is explained.
    """

    place: int
    title: str
    parts: str = "report.result_sections"
    study: str | None = "tbopt.studies.report.study"
    applies: Callable[[Any], object] | None = None


@dataclass(frozen=True)
class Kind:
    """A kind of result. Its `name` is the key "kind" of its JSON, and the stem of its files.

    Attributes:
        result: Its class, a `Result`, by the module that defines it.
        view: The module with `blocks(result)`, its tables, and `files(result)`, what --out saves.
        figure: The module with `NAME_figure(result, canvas, ...)`, which takes the choices of its `plot`.
        runs: Whether that module also has `runs(result)`, which `tbopt.plot` lays over those of others.
        overlaid: Whether `tbopt.plot` draws those runs by default, instead of the figure.
        part_of: The kind in whose JSON it is saved, under its own name, and whose view has its files.
    """

    name: str
    result: str
    view: str = ""
    figure: str = ""
    runs: bool = False
    overlaid: bool = False
    section: Section | None = None
    part_of: str = ""


_ROWS = (
    Kind("solution", "tbopt.solution.solution.Solution", "views.solve", "figures.solve", runs=True),
    Kind("simulation", "tbopt.evaluation.result.Simulation", "views.simulate", "figures.simulate", runs=True),
    Kind(
        "comparison",
        "tbopt.studies.compare.result.Comparison",
        "views.compare",
        "figures.compare",
        runs=True,
        section=Section(1, "Comparison with the sweep"),
    ),
    Kind(
        "sensitivity",
        "tbopt.studies.sensitivity.result.Sensitivity",
        "views.sensitivity",
        "figures.sensitivity",
        runs=True,
        section=Section(2, "Sensitivity"),
    ),
    Kind(
        "robust",
        "tbopt.studies.robust.result.Robust",
        "views.robust",
        "figures.robust",
        runs=True,
        section=Section(
            5, "One policy under uncertainty", applies=lambda findings: findings.problem.equations.uncertainty
        ),
    ),
    Kind(
        "global",
        "tbopt.studies.global_sensitivity.result.GlobalSensitivity",
        "views.global_sensitivity",
        "figures.global_sensitivity",
    ),
    Kind("scan", "tbopt.studies.scan.result.Scan", "views.scan", "figures.scan", runs=True),
    Kind(
        "strategies",
        "tbopt.studies.strategies.result.Strategies",
        "views.strategies",
        "figures.strategies",
        runs=True,
        overlaid=True,
        section=Section(3, "Strategies"),
    ),
    Kind(
        "tradeoff",
        "tbopt.studies.tradeoff.result.Tradeoff",
        "views.tradeoff",
        "figures.tradeoff",
        runs=True,
        section=Section(4, "What each budget buys", applies=lambda findings: findings.weighed),
    ),
    Kind(
        "analysis",
        "tbopt.analysis.result.Analysis",
        "views.analyze",
        "figures.analyze",
        # It needs no optimum, so the report runs it by itself.
        section=Section(6, "R₀ and equilibria", study=None),
    ),
    Kind(
        "branches", "tbopt.analysis.branches.Branches", "views.analyze", "figures.analyze", part_of="analysis"
    ),
    Kind("portrait", "tbopt.analysis.portrait.Portrait", figure="figures.analyze", part_of="analysis"),
    Kind("fit", "tbopt.fitting.result.Fit", "views.fit", "figures.fit"),
    Kind(
        "calibration",
        "tbopt.studies.calibration.result.Calibration",
        "views.calibrate",
        "figures.calibrate",
        section=Section(0, "Calibration", study=None),
    ),
    Kind("derivation", "tbopt.derivation.result.Derivation", "views.derive"),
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
    for base in type(result).__mro__:
        if kind := by_class.get(f"{base.__module__}.{base.__qualname__}"):
            return kind
    raise LookupError(f"{type(result).__name__} has no row in tbopt/results/kinds.py.")


def report_sections() -> dict[str, Section]:
    """By kind, the report's sections on studies, in the order of the page."""
    sections = {name: kind.section for name, kind in KINDS.items() if kind.section}
    return dict(sorted(sections.items(), key=lambda entry: entry[1].place))
