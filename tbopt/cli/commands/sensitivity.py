"""`tbopt sensitivity`."""

from typing import Any

import click

from tbopt.cli.options import Texts, names, problem_options, repeatable_option, seed_option, solving_options
from tbopt.cli.output import Output, best_effort, output_options
from tbopt.cli.studies import parse_ranges, r0_options, running_options, with_r0
from tbopt.errors import ProblemError
from tbopt.problem import Problem
from tbopt.studies.sensitivity import sensitivity


@click.command()
@problem_options
@repeatable_option(
    "--wrt",
    metavar="A,B",
    help="Parameters, states (for their initial values) or horizon.  [default: every parameter]",
)
@repeatable_option(
    "--vary",
    metavar="NAME=LOW:HIGH[:log]",
    help="Give global indices over this range, instead of derivatives. Repeatable.",
)
@click.option(
    "--samples",
    type=int,
    metavar="N",
    help="With --vary: each takes two more solves than there are values to vary.  [default: 256]",
)
@r0_options
@running_options
@seed_option
@solving_options
@output_options
def command(problem: Problem, output: Output, wrt: Texts, vary: Texts, **options: Any) -> None:
    """Show how the optimum of PROBLEM, a built-in name or a path, depends on its weights and parameters.

    Without --vary, it gives the derivatives at the optimum. With --vary, it gives Sobol indices and
    PRCC over the ranges.

    \b
    Examples:
      tbopt sensitivity two-strain --out results
      tbopt sensitivity two-strain --wrt C1,C2,beta1 --json
      tbopt sensitivity two-strain --vary C1=10:500:log --vary C2=100:1000 --samples 128
      tbopt sensitivity indonesia --r0-only --vary beta=0.3:1 --vary gamma=0.01:0.1
    """
    if vary and wrt:
        raise ProblemError("--wrt asks for derivatives and --vary for global indices. Give one of the two.")
    if vary:
        _global_study(problem, output, vary, **with_r0(**options))
        return
    if options["r0"] or options["r0_only"] or options["controls"] or options["time"] is not None:
        raise ProblemError(
            "--r0, --r0-only, --control and --time go with --vary NAME=LOW:HIGH. For the derivatives of R0, "
            "use analyze."
        )
    for name in ("samples", "scheduler"):
        if options[name] is not None:
            raise ProblemError(f"--{name} goes with --vary NAME=LOW:HIGH. Add that, or leave it out.")
    solving = {name: options[name] for name in ("tolerance", "time_limit", "search")}
    result = sensitivity(problem, wrt=names(wrt) if wrt else None, **solving)
    output.deliver(result, problem)


def _global_study(problem: Problem, output: Output, vary: Texts, **options: Any) -> None:
    from tbopt.presentation.views.global_sensitivity import blocks
    from tbopt.studies.global_sensitivity import global_sensitivity

    study, failure = best_effort(
        lambda: global_sensitivity(problem, parse_ranges(vary), out=output.folder, **options)
    )
    output.deliver(study, problem, view=blocks(study, with_indices=not failure), failure=failure)
