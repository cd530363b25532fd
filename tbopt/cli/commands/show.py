"""`tbopt show`."""

from pathlib import Path

import click

from tbopt.cli.options import problem_options
from tbopt.cli.output import Output, json_option, require_one_format
from tbopt.problem import Problem, source_text


@click.command()
@problem_options
@click.option("--latex", is_flag=True, help="Print the parameters and initial values as LaTeX tables.")
@json_option
def command(problem: Problem, output: Output, latex: bool) -> None:
    """Print the file of PROBLEM, a built-in name or a path, with its comments and scenarios.

    With --scenario, --set, --off or --hold, print the one problem that results instead.

    \b
    Examples:
      tbopt show two-strain > mine.toml
      tbopt show two-strain --scenario I --set C1=100
      tbopt show two-strain --latex > parameters.tex
    """
    require_one_format(latex, output.as_json)
    arguments = click.get_current_context().params
    changed = any(arguments[option] for option in ("scenario", "changes", "off", "hold"))

    def text() -> str:
        if latex:
            return problem.to_latex()
        # A pipe cannot be read a second time.
        return problem.to_toml() if changed or Path(problem.origin).is_fifo() else source_text(problem.origin)

    output.show(problem.to_dict, text, problem.warnings)
