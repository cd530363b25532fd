"""`tbopt solve`."""

from contextlib import suppress
from typing import Any

import click

from tbopt.cli.options import (
    Texts,
    assignments,
    period_options,
    problem_options,
    repeatable_option,
    search_option,
    seed_option,
    sweep_options,
    time_limit_option,
    tolerance_option,
)
from tbopt.cli.output import Output, best_effort, output_options
from tbopt.errors import ProblemError
from tbopt.problem import Problem
from tbopt.solving import solve


@click.command()
@problem_options
@click.option(
    "--method",
    type=click.Choice(["direct", "sweep"]),
    default="direct",
    show_default=True,
    help="Collocation with IPOPT, or the forward-backward sweep.",
)
@tolerance_option
@click.option(
    "--sampled",
    is_flag=True,
    help="Sample and hold the continuous optimum, instead of optimising held values.",
)
@click.option(
    "--constant", is_flag=True, help="Also find the best constant policy, and what varying it gains."
)
@click.option(
    "--price-hold/--no-price-hold",
    default=None,
    help="Also find what holding the controls costs against the continuous optimum.  [default: if cheap]",
)
@click.option("--starts", type=int, default=1, metavar="N", help="Also try this many random starts.")
@seed_option
@time_limit_option
@search_option
@period_options
@output_options
@click.option("--max-iterations", type=int, metavar="N", help="The most for each run of IPOPT, or the sweep.")
@click.option(
    "--mesh", metavar="N|T0,T1,...", help="Direct: fix the mesh, as N equal intervals or their edges."
)
@click.option("--degree", type=int, metavar="N", help="Direct: fix the collocation points in an interval.")
@repeatable_option("--ipopt", metavar="NAME=VALUE", help="Direct: an option for IPOPT. Repeatable.")
@sweep_options
def command(problem: Problem, output: Output, mesh: str | None, ipopt: Texts, **options: Any) -> None:
    """Find the optimal policy of PROBLEM, a built-in name or a path, and check it.

    The guess, the scaling and the mesh are chosen for you. The status is "optimal" only if the solver
    converged and every check passed; with no verified result the exit status is 1.

    \b
    Examples:
      tbopt solve two-strain
      tbopt solve two-strain --scenario I --set C1=100 --off u3 --out results
      tbopt solve vaccination --hold 1 --json
    """
    expert = {name: _typed(text) for name, text in assignments("--ipopt", ipopt).items()}
    solution, failure = best_effort(lambda: solve(problem, mesh=_mesh(mesh), ipopt=expert or None, **options))
    output.deliver(solution, problem, failure=failure)


def _mesh(text: str | None) -> int | list[float] | None:
    if text is None:
        return None
    try:
        return [float(edge) for edge in text.split(",")] if "," in text else int(text)
    except ValueError:
        raise ProblemError(
            f"--mesh takes a number of intervals, such as 40, or edges, such as 0,1,2.5,5, not {text!r}."
        ) from None


def _typed(text: str) -> int | float | str:
    """An option of IPOPT as a whole number, a real number or a word, since it insists on the right kind."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text
