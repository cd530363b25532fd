"""The part of `tbopt sensitivity` that `--vary` selects: Sobol indices and PRCC."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import click

from tbopt.cli.options import together
from tbopt.cli.output import Output
from tbopt.cli.studies import parse_ranges, running_options
from tbopt.cli.terminal import labelled, say, table, title
from tbopt.errors import SolveError
from tbopt.problem import Problem

if TYPE_CHECKING:
    from tbopt.studies.global_sensitivity import GlobalSensitivity

_MOST_FAILURES_LISTED = 10

global_options = together(
    click.option(
        "--vary",
        multiple=True,
        metavar="NAME=LOW:HIGH[:log]",
        help="Give global indices over this range, instead of derivatives. Repeatable.",
    ),
    click.option(
        "--samples",
        type=int,
        metavar="N",
        help="With --vary: each takes two more solves than there are names.  [default: 256]",
    ),
    running_options,
)


def run_global_study(problem: Problem, output: Output, vary: Iterable[str], **options: Any) -> None:
    """Run, print and save the study. `vary` is as typed, and `options` go to `global_sensitivity`."""
    from tbopt.studies.global_sensitivity import global_sensitivity

    failure = ""
    try:
        study = global_sensitivity(problem, parse_ranges(vary), out=output.folder, **options)
    except SolveError as error:
        study, failure = error.solution, str(error)
    output.deliver(
        "global",
        study,
        problem=problem,
        show=lambda: _show(study, with_indices=not failure),
        files=lambda: {
            "global.csv": study.to_frame(),
            "global-samples.csv": study.samples_frame(),
            "global": study.plot(),
            "global-samples": study.plot("samples"),
        },
        warnings=study.warnings,
        failure=failure,
    )


def _show(study: "GlobalSensitivity", *, with_indices: bool) -> None:
    problem = study.problem
    title(problem, f"global sensitivity of the optimum (seed {study.seed}, {study.seconds:.1f} s)")
    say(study.summary())
    if with_indices:
        for output in (None, *problem.equations.outputs):
            rows = []
            for name in study.ranges:
                sobol, prcc = study.sobol[name].of(output), study.prcc[name].of(output)
                first = _estimate(sobol.first, sobol.first_interval)
                total = _estimate(sobol.total, sobol.total_interval)
                rows.append((labelled(problem, name), *first, *total, *_estimate(prcc.value, prcc.interval)))
            headers = [
                "",
                "Sobol first",
                "95% interval",
                "Sobol total",
                "95% interval",
                "PRCC",
                "95% interval",
            ]
            table(headers, rows, heading=labelled(problem, output) if output else "objective")
        say(
            "\nA first-order index is the share of the variance that a name explains alone, and a total "
            "index includes its interactions. The sign of the PRCC says which way the name acts."
        )
    if failed := [row for row in study.rows if row.status != "optimal"]:
        shown = [(*row.values.values(), row.status) for row in failed[:_MOST_FAILURES_LISTED]]
        heading = f"Solves without a verified optimum ({len(shown)} of {len(failed)}; --json has them all)"
        table([*study.ranges, "status"], shown, heading=heading)


def _estimate(value: float, interval: tuple[float, float]) -> tuple[str, str]:
    return ("-", "-") if math.isnan(value) else (f"{value:z.3f}", f"{interval[0]:z.3f} to {interval[1]:z.3f}")
