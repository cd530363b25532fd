"""One policy for many draws, beside the best guess's and perfect knowledge."""

import math
from collections.abc import Iterator

from tbopt.evaluation.risk import Risk
from tbopt.presentation.blocks import Block, Entry, Named, Numeral, Paragraph, Tabular, term, terms, title
from tbopt.presentation.files import Contents
from tbopt.presentation.views import periods, solve
from tbopt.presentation.views.impact import averted_frame, averted_table
from tbopt.studies.robust.result import Robust

# A mean over draws is uncertain long before this digit.
_DIGITS_OF_A_MEAN = 6


def blocks(result: Robust) -> Iterator[Block]:
    yield title(result.problem, f"robust policy, {result.status}", f"{result.seconds:.1f} s")
    yield from comparison(result)
    if result.status.verified:
        yield Paragraph(result.summary())
    yield from spread(result)
    yield from solve.schedule(result.solution)
    yield from periods.blocks(result)
    yield from solve.checks(result.solution)


def files(result: Robust) -> Contents:
    solved = result.solution._run is not None
    policy = (
        result.solution.to_frame()[list(result.problem.controls)].assign(**result.decisions)
        if solved
        else None
    )
    return {
        "robust.csv": result.to_frame() if result.rows else None,
        "robust-policy.csv": policy,
        "robust-averted.csv": averted_frame(result.averted),
        "robust": result.plot if solved else None,
        **periods.files(result, "robust"),
    }


def comparison(result: Robust) -> Iterator[Block]:
    if not result.rows:
        return
    holdout, words = result.holdout, Risk.named(result.risk).words
    figures = {
        "robust policy": (result.objective, 0.0 if result.solution.feasible else math.nan),
        "policy for the best guess": (result.nominal_objective, result.nominal_broken),
        "each draw's own optimum": (result.perfect_information, 0.0),
    }
    if holdout is not None:
        figures["robust policy, in the holdout"] = (holdout.objective, holdout.broken)
        figures["policy for the best guess, in the holdout"] = (
            holdout.nominal_objective,
            holdout.nominal_broken,
        )
    columns = 3 if result.problem.equations.constraints else 2
    rows: list[tuple[Entry, ...]] = [
        (term(name), value, Numeral(100 * broken, 3, percent=True))[:columns]
        for name, (value, broken) in figures.items()
        if not math.isnan(value)
    ]
    headers = terms("", f"objective: {words}", "draws that break a constraint")[:columns]
    yield Tabular(f"Over {len(result.rows)} draws", headers, rows, digits=_DIGITS_OF_A_MEAN)
    if holdout is not None and holdout.method == "new draws":
        yield Paragraph("The holdout has other draws, so compare its rows only with each other.", quiet=True)


def spread(result: Robust) -> Iterator[Block]:
    """The objective and each output over the draws, under the robust policy."""
    if not result.status.verified:
        return
    columns: list[tuple[Entry, list[float]]] = [(term("objective"), [row.objective for row in result.rows])]
    columns += [
        (Named(result.problem, name), [row.outputs[name] for row in result.rows])
        for name in result.rows[0].outputs
    ]
    error = result.solution._errors.shape
    rows: list[tuple[Entry, ...]] = [
        (name, *(Numeral.within(x, error) for x in (sum(values) / len(values), min(values), max(values))))
        for name, values in columns
    ]
    yield Tabular("Under the robust policy", terms("", "mean", "lowest", "highest"), rows, captioned=True)
    yield from averted_table(result.problem, result.averted)
