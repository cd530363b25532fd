"""Where a result goes: tables, LaTeX or JSON on standard output, and files under `--out`."""

import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol, TextIO

import click

from tbopt.cli import interrupt, streams, terminal
from tbopt.cli.options import Command, together
from tbopt.common.status import Status
from tbopt.errors import ProblemError, SolveError
from tbopt.presentation import files as disk
from tbopt.presentation.blocks import Block, with_cautions
from tbopt.problem import Problem
from tbopt.version import FORMAT

_NO_FIGURES = "none"


class Result(Protocol):
    def to_dict(self) -> dict[str, Any]: ...


class UnverifiedError(SolveError):
    """A result has been delivered, but it is not a verified one."""


@dataclass(frozen=True)
class Output:
    """What the user asked for. `folder` is `--out`, known to be writable but perhaps not yet made."""

    folder: Path | None
    figure_formats: tuple[str, ...]
    _json_stream: TextIO | None
    as_latex: bool = False

    @property
    def as_json(self) -> bool:
        return self._json_stream is not None

    def deliver(
        self,
        name: str,
        result: Result,
        *,
        view: Iterable[Block] | Callable[[], str],
        problem: Problem | None = None,
        files: Callable[[], disk.Contents] = dict,
        warnings: Iterable[str] = (),
        failure: str = "",
    ) -> None:
        """Print the result, as its `view` or as JSON, and save it if there is a folder.

        A `view` is blocks, or else a function that gives the text of a file.
        The folder gets NAME.json, NAME-problem.toml, NAME.tex with --latex, and what `files()` gives.
        With a `failure` they go to its subfolder "unverified", and the command then exits with status 1.
        """
        interrupt.check()
        contents: disk.Contents = {}
        warnings = tuple(warnings)
        if self._json_stream is not None:
            streams.write(self._json_stream, disk.json_text(result.to_dict()))
        elif callable(view):
            terminal.verbatim(view())
        elif self.as_latex:
            from tbopt.presentation import latex

            document = latex.render(with_cautions(view, warnings, failure))
            contents[f"{name}.tex"] = document
            terminal.verbatim(document)
        else:
            terminal.show(view)
        terminal.warn([*(problem.warnings if problem else ()), *warnings])
        if self.folder is not None:
            folder = self.folder / "unverified" if failure else self.folder
            contents[f"{name}.json"] = result.to_dict()
            if problem is not None:
                contents[f"{name}-problem.toml"] = problem.to_toml()
            contents |= files()
            interrupt.check()
            written = disk.write_files(folder, contents, figure_formats=self.figure_formats)
            terminal.note(f"Wrote {', '.join(path.name for path in written)} to {folder}.")
        if failure:
            raise UnverifiedError(failure)


def json_option(command: Command) -> Command:
    """Adds --json alone, for a command with no folder of results. The command receives `output`."""

    @_json_flag
    @functools.wraps(command)
    def with_output(as_json: bool, **others: Any) -> None:
        with _output(None, (), as_json) as output:
            command(output=output, **others)

    return with_output


def output_options(command: Command) -> Command:
    """Adds --out, --figure-format, --json and --latex. The command receives them as one `output`."""

    @_folder_options
    @_json_flag
    @click.option("--latex", is_flag=True, help="Print a LaTeX document instead of text.")
    @functools.wraps(command)
    def with_output(
        out: str | None, figure_format: tuple[str, ...], as_json: bool, latex: bool, **others: Any
    ) -> None:
        require_one_format(latex, as_json)
        if out == "" or (out is None and figure_format):
            raise ProblemError("Files need a folder to go to. Give one, as in --out results.")
        folder = None if out is None else disk.writable_folder(out)
        if _NO_FIGURES in figure_format and len(set(figure_format)) > 1:
            raise ProblemError("--figure-format none draws nothing, so give no other format beside it.")
        formats = () if _NO_FIGURES in figure_format else figure_format or ("png",)
        with _output(folder, formats, as_json) as output:
            command(output=replace(output, as_latex=latex), **others)

    return with_output


def require_one_format(latex: bool, as_json: bool) -> None:
    if latex and as_json:
        raise ProblemError("Give --latex or --json, not both.")


_json_flag = click.option("--json", "as_json", is_flag=True, help="Print one JSON document and nothing else.")
_folder_options = together(
    click.option("--out", metavar="DIR", help="Save the data, the figures and the problem in this folder."),
    click.option(
        "--figure-format",
        type=click.Choice([*disk.FIGURE_FORMATS, _NO_FIGURES], case_sensitive=False),
        multiple=True,
        help="The format of saved figures, or none to draw nothing. Repeatable.  [default: png]",
    ),
)


@contextmanager
def _output(folder: Path | None, figure_formats: tuple[str, ...], as_json: bool) -> Iterator[Output]:
    with streams.stdout_reserved() if as_json else nullcontext() as stream:
        try:
            yield Output(folder, figure_formats, stream)
        except SolveError as error:
            # A script that asked for JSON gets a document that says what went wrong.
            if stream is not None and not isinstance(error, UnverifiedError):
                interrupt.check()
                bare = {"format": FORMAT, "status": Status.FAILED, "message": str(error)}
                streams.write(stream, disk.json_text(error.solution.to_dict() if error.solution else bare))
            raise
