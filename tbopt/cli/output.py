"""Where a result goes: tables, LaTeX or JSON on standard output, and files under `--out`."""

import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO, TypeAlias

import click

from tbopt.cli import interrupt, streams, terminal
from tbopt.cli.options import Command, together
from tbopt.common.status import Status
from tbopt.errors import ProblemError, SolveError
from tbopt.presentation import files as disk
from tbopt.presentation.blocks import Block, with_cautions
from tbopt.problem import Problem
from tbopt.results.kinds import UNVERIFIED, imported, kind_of
from tbopt.version import FORMAT

if TYPE_CHECKING:
    from tbopt.results.result import Result

# Blocks, or else a function that gives the text of a file.
View: TypeAlias = Iterable[Block] | Callable[[], str]

_NO_FIGURES = "none"


class UnverifiedError(SolveError):
    """A result has been delivered, but it is not a verified one."""


@dataclass(frozen=True)
class Output:
    """What the user asked for. `folder` is `--out`, known to be writable but perhaps not yet made."""

    folder: Path | None
    figure_formats: tuple[str, ...]
    _json_stream: TextIO | None
    as_latex: bool = False
    with_workbook: bool = False

    @property
    def as_json(self) -> bool:
        return self._json_stream is not None

    def deliver(
        self,
        result: "Result",
        problem: Problem,
        *,
        failure: str = "",
        view: View | None = None,
        **parts: "Result | None",
    ) -> None:
        """Print a result as its row of `KINDS` says, or with another `view`, and save it in any folder.

        The folder gets KIND.json, KIND-problem.toml, KIND.tex with --latex, KIND.xlsx with --xlsx, and the
        row's files. `parts` are the results that are saved within this one. With a `failure` the files go to
        the subfolder "unverified", and the command then exits with status 1.
        """
        kind, present = kind_of(result), {name: part for name, part in parts.items() if part}
        warnings = [text for member in (result, *present.values()) for text in member._warnings]

        def document() -> dict[str, Any]:
            return result.to_dict() | {name: part.to_dict() for name, part in present.items()}

        view, sheets = view or result._blocks(), list[Block]()
        if self.with_workbook:
            if callable(view):
                raise ProblemError(f"A {kind.name} has no tables for a workbook. Leave out --xlsx.")
            view = sheets = list(view)
        latex = self._print(document, view, warnings, failure)
        terminal.warn([*problem.warnings, *warnings])
        if self.folder is not None:
            from tbopt.presentation.workbook import is_as_written, workbook_of

            folder = self.folder / UNVERIFIED if failure else self.folder
            contents: disk.Contents = {f"{kind.name}.tex": latex} if latex else {}
            contents |= {f"{kind.name}.json": document(), f"{kind.name}-problem.toml": problem.to_toml()}
            contents |= imported(f"{kind.view}.files")(result, **parts)
            book = f"{kind.name}.xlsx"
            if self.with_workbook:
                contents[book] = workbook_of(contents, list(with_cautions(sheets, warnings, failure)))
            elif is_as_written(folder / book):
                # An earlier run's would be out of date.
                contents[book] = None
            interrupt.check()
            written = disk.write_files(folder, contents, figure_formats=self.figure_formats)
            terminal.note(f"Wrote {', '.join(path.name for path in written)} to {folder}.")
        if failure:
            raise UnverifiedError(failure)

    def show(self, document: Callable[[], dict[str, Any]], view: View, warnings: Iterable[str] = ()) -> None:
        """Print what is no result and is not saved, such as a problem, as its `document` or its `view`."""
        self._print(document, view, (), "")
        terminal.warn(warnings)

    def _print(
        self, document: Callable[[], dict[str, Any]], view: View, warnings: Iterable[str], failure: str
    ) -> str:
        """Print in the format that was asked for. Returns the text if blocks were set as LaTeX."""
        interrupt.check()
        if self._json_stream is not None:
            streams.write(self._json_stream, disk.json_text(document()))
        elif callable(view):
            terminal.verbatim(view())
        elif self.as_latex:
            from tbopt.presentation import latex

            text = latex.render(with_cautions(view, warnings, failure))
            terminal.verbatim(text)
            return text
        else:
            terminal.show(view)
        return ""


def best_effort(compute: Callable[[], Any]) -> tuple[Any, str]:
    """The result and no failure, or else the unverified result that a `SolveError` holds, and its message."""
    try:
        return compute(), ""
    except SolveError as error:
        if error.solution is None:
            raise
        return error.solution, str(error)


def json_option(command: Command) -> Command:
    """Adds --json alone, for a command with no folder of results. The command receives `output`."""

    @_json_flag
    @functools.wraps(command)
    def with_output(as_json: bool, **options: Any) -> None:
        with _output(None, (), as_json) as output:
            command(output=output, **options)

    return with_output


def output_options(command: Command) -> Command:
    """Adds --out, --figure-format, --xlsx, --json and --latex. The command receives them as one `output`."""

    @_folder_options
    @_json_flag
    @click.option("--latex", is_flag=True, help="Print a LaTeX document instead of text.")
    @functools.wraps(command)
    def with_output(
        out: str | None,
        figure_format: tuple[str, ...],
        xlsx: bool,
        as_json: bool,
        latex: bool,
        **options: Any,
    ) -> None:
        require_one_format(latex, as_json)
        if out == "" or (out is None and (figure_format or xlsx)):
            raise ProblemError("Files need a folder to go to. Give one, as in --out results.")
        folder = None if out is None else disk.writable_folder(out)
        if _NO_FIGURES in figure_format and len(set(figure_format)) > 1:
            raise ProblemError("--figure-format none draws nothing, so give no other format beside it.")
        formats = () if _NO_FIGURES in figure_format else figure_format or ("png",)
        with _output(folder, formats, as_json) as output:
            command(output=replace(output, as_latex=latex, with_workbook=xlsx), **options)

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
    click.option("--xlsx", is_flag=True, help="Also save the tables as the sheets of one workbook."),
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
