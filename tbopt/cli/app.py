"""The commands by name, and what each way of ending means for the exit status."""

import importlib
import os
import warnings
from collections.abc import Sequence

import click

from tbopt.cli import interrupt, streams, terminal
from tbopt.errors import ProblemError, SolveError
from tbopt.text.files import FILES_READ
from tbopt.version import __version__

DONE, NO_RESULT, BAD_INPUT = 0, 1, 2

# The summaries stand here so that `tbopt --help` imports no command.
COMMANDS = {
    "list": "List the built-in problems and their scenarios.",
    "show": "Print a problem's file, to start your own from.",
    "solve": "Find the optimal policy and check it.",
    "compare": "Solve by collocation and by the sweep, and compare them.",
    "simulate": "Run the model as it is, with or without noise.",
    "derive": "Print the Hamiltonian, the adjoints and the control laws.",
    "sensitivity": "Show how the optimum depends on weights and parameters.",
    "scan": "Solve over a grid of values.",
    "strategies": "Solve for combinations of the controls, and rank them.",
    "tradeoff": "Find the least burden that each budget can buy.",
    "robust": "Find the one policy that is best over uncertain values.",
    "analyze": "Find R0, the equilibria and their stability.",
    "fit": "Estimate parameters from data.",
    "calibrate": "Calibrate priors to published ranges, and draw from the posterior.",
    "plot": "Draw saved results together, at a journal's width.",
    "report": "Write one HTML page with all that applies.",
}


class _LazyGroup(click.Group):
    """Imports a command only when it is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            if ctx.resilient_parsing or cmd_name.startswith("-"):
                return None
            from tbopt.text.suggestions import suggestion

            ctx.fail(f"There is no command {cmd_name!r}. {suggestion(cmd_name, COMMANDS)}")
        command: click.Command = importlib.import_module(f"tbopt.cli.commands.{cmd_name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(
    cls=_LazyGroup,
    invoke_without_command=True,
    subcommand_metavar="COMMAND [ARGS]...",
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog="Exit status: 0 done, 1 no verified result, 2 bad input, 130 interrupted.",
)
@click.version_option(__version__, message="tbopt %(version)s")
@click.pass_context
def app(context: click.Context) -> None:
    """Checked optimal control of tuberculosis and other compartmental models.

    Most commands take a PROBLEM: a built-in name or the path of a TOML file.

    \b
    Start with:
      tbopt solve two-strain
      tbopt show two-strain > mine.toml
      tbopt solve --help
    """
    if context.invoked_subcommand is None:
        click.echo(context.get_help())


def run(arguments: Sequence[str]) -> int:
    """Run one command line and give its exit status. Only with TBOPT_DEBUG set does a fault raise."""
    FILES_READ.clear()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: terminal.warn([str(message)])
            with app.make_context("tbopt", list(arguments)) as context:
                app.invoke(context)
    except KeyboardInterrupt:
        return interrupt.STATUS
    except Exception as error:
        return interrupt.STATUS if interrupt.requested() else _explain(error)
    return DONE


def _explain(error: Exception) -> int:
    """Say why the command ended, and give the status for that."""
    match error:
        case click.exceptions.Exit():
            return error.exit_code
        case OSError() if streams.reader_left(error):
            return DONE
        case click.UsageError():
            hint = f"\nSee '{error.ctx.command_path} --help'." if error.ctx else ""
            terminal.note(f"Error: {error.format_message()}{hint}")
            return BAD_INPUT
        case ProblemError():
            terminal.note(f"Error: {error}")
            return BAD_INPUT
        case SolveError():
            terminal.note(f"Error: {error}")
        case MemoryError():
            terminal.note("Error: out of memory. Ask for a smaller study, or a looser tolerance.")
        case _ if os.environ.get("TBOPT_DEBUG"):
            raise error
        case OSError():
            terminal.note(f"Error: {error}")
        case _:
            terminal.note(
                f"Error: tbopt met a fault of its own ({type(error).__name__}: {error}). "
                "Run again with TBOPT_DEBUG=1 for the details to put in a bug report."
            )
    return NO_RESULT
