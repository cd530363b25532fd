"""`tbopt derive`."""

import click

from tbopt.cli.options import problem_options
from tbopt.cli.output import Output, output_options
from tbopt.derivation import derive
from tbopt.problem import Problem


@click.command()
@problem_options
@output_options
def command(problem: Problem, output: Output) -> None:
    """Print Pontryagin's conditions for PROBLEM, a built-in name or a path.

    They are the Hamiltonian, the adjoint equations, the transversality conditions and each control's
    law. Definitions keep their names and are differentiated through. Constraints are left out.

    \b
    Examples:
      tbopt derive two-strain
      tbopt derive malang --latex > conditions.tex
      tbopt derive vaccination --hold 2 --out results
    """
    derivation = derive(problem)
    output.deliver(derivation, problem, view=derivation.to_latex if output.as_latex else derivation.to_text)
