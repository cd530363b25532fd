"""Sobol indices and PRCC, with their intervals."""

import math
from collections.abc import Iterator
from functools import partial

from tbopt.presentation.blocks import Block, Line, Named, Numeral, Paragraph, Tabular, title
from tbopt.presentation.files import Contents
from tbopt.presentation.views.scan import unverified
from tbopt.studies.global_sensitivity import GlobalSensitivity

_HEADERS = ["", "Sobol first", "95% interval", "Sobol total", "95% interval", "PRCC", "95% interval", "p"]


def blocks(study: GlobalSensitivity, *, with_indices: bool = True) -> Iterator[Block]:
    problem = study.problem
    subject = "the optimum" if study.solved else "R0"
    yield title(problem, f"global sensitivity of {subject}", f"seed {study.seed}, {study.seconds:.1f} s")
    yield Paragraph(study.summary())
    if with_indices:
        for output in study._quantities:
            rows = [[Named(problem, name), *_indices(study, name, output)] for name in study.ranges]
            caption = Named(problem, output).text if output else "objective"
            yield Tabular(caption, _HEADERS, rows, captioned=True)
        yield Paragraph(
            "A first-order index is the share of the variance that a name explains alone, and a total "
            "index includes its interactions. The sign of the PRCC says which way the name acts, and p is "
            "its p-value.",
            quiet=True,
        )
    yield from unverified(study.rows, list(study.ranges), lambda row: row.values.values(), study.solved)


def files(study: GlobalSensitivity) -> Contents:
    return {
        "global.csv": study.to_frame(),
        "global-samples.csv": study.samples_frame(),
        "global": study.plot,
        "global-samples": partial(study.plot, "samples"),
    }


def _indices(study: GlobalSensitivity, name: str, output: str | None) -> Iterator[Line]:
    sobol, prcc = study.sobol[name].of(output), study.prcc[name].of(output)
    estimates = (
        (sobol.first, sobol.first_interval),
        (sobol.total, sobol.total_interval),
        (prcc.value, prcc.interval),
    )
    for value, (low, high) in estimates:
        yield Numeral(value, decimals=3)
        ends = Numeral(low, decimals=3), " to ", Numeral(high, decimals=3)
        yield Numeral(None) if math.isnan(value) else ends
    yield Numeral(prcc.p_value, 2)
