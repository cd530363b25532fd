"""The direct method beside the sweep."""

import math
from collections.abc import Iterator, Sequence

from tbopt.common.status import Status
from tbopt.presentation.blocks import Block, Entry, Named, Numeral, Paragraph, Tabular, term, terms, title
from tbopt.presentation.files import Contents
from tbopt.problem import Problem
from tbopt.results.kinds import imported
from tbopt.solution import Solution
from tbopt.studies.compare import Comparison
from tbopt.text.digits import rounded


def blocks(comparison: Comparison) -> Iterator[Block]:
    yield title(comparison.direct.problem, "the direct method against the sweep")
    yield from side_by_side(comparison, timed=True)
    if (study := comparison.study) is not None:
        rows = [
            (
                row.method,
                Numeral(row.tolerance, 1),
                row.status,
                row.error,
                row.iterations,
                Numeral(row.seconds, decimals=3),
            )
            for row in study.rows
        ]
        headers = terms("method", "tolerance", "status", "error", "iterations", "seconds")
        yield Tabular("Error against time", headers, rows, digits=2)
        reference = rounded(study.reference_objective, study.reference_tolerance)
        yield Paragraph(
            f"Errors are relative to {reference}, from the {study.reference_method} "
            f"method at a tolerance of {study.reference_tolerance:g}.",
            quiet=True,
        )


def files(comparison: Comparison) -> Contents:
    import pandas as pd

    sweep, study = comparison.sweep, comparison.study
    courses = {
        solution.method: solution.to_frame()
        for solution in comparison._solutions
        if math.isfinite(solution.objective)
    }
    return {
        "comparison.csv": comparison.to_frame(),
        "comparison-direct.csv": courses.get("direct"),
        "comparison-sweep.csv": courses.get("sweep"),
        "comparison-history.csv": pd.DataFrame(list(sweep.history)) if sweep and sweep.history else None,
        "comparison": comparison.plot if courses else None,
        "comparison-study.csv": study.to_frame() if study else None,
        "comparison-study": (lambda: imported("figures.compare.study_figure")(study)) if study else None,
    }


def side_by_side(comparison: Comparison, *, timed: bool) -> Iterator[Block]:
    """Both results and their gaps. `timed` says that the solves did the same work, so that times compare."""
    problem, solutions = comparison.direct.problem, comparison._solutions
    rows: list[Sequence[Entry]] = [
        [term("status"), *(solution.status for solution in solutions)],
        [
            term("objective"),
            *(Numeral.within(solution.objective, solution._errors.objective) for solution in solutions),
        ],
        *(_output(problem, name, solutions) for name in comparison.direct.outputs),
        [term("iterations"), *(solution.iterations for solution in solutions)],
    ]
    if timed:
        rows.append([term("seconds"), *(Numeral(solution.seconds, decimals=3) for solution in solutions)])
    yield Tabular("Each method", terms("", *(solution.method for solution in solutions)), rows)
    if comparison.control_gaps:
        yield Paragraph(comparison._gaps_in_words())
    elif comparison.status == Status.OPTIMAL:
        yield Paragraph(comparison.message)
    if len(gaps := comparison.control_gaps) > 1:
        rows = [(Named(problem, name), Numeral(100 * gaps[name], 2, percent=True)) for name in gaps]
        yield Tabular("Each control", terms("control", "RMS difference"), rows)


def _output(problem: Problem, name: str, solutions: Sequence[Solution]) -> list[Entry]:
    return [Named(problem, name), *(Numeral.within(x.outputs.get(name), x._errors.shape) for x in solutions)]
