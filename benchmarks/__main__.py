"""`python -m benchmarks`: Markdown on standard output, progress on standard error."""

import importlib.util
import pkgutil
import sys
import time
from pathlib import Path

import click

from benchmarks.findings import Findings, WrongAnswerError, summary
from benchmarks.machine import machine
from benchmarks.optima import OPTIMA
from tbopt.errors import ProblemError
from tbopt.presentation.files import writable_folder, write_files

# Each part's function and its usual number of repeats. They load late, since only two need YAPSS.
_PARTS = {
    "papers": ("papers:equal_accuracy", 11),
    "accuracy": ("papers:error_against_time", 3),
    "growth": ("growth:growth", 3),
    "process": ("process:whole_process", 11),
    "scans": ("studies:weight_scans", 3),
    "large": ("growth:large", 3),
    "paths": ("studies:random_paths", 1),
}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(_PARTS)))
@click.option("--repeats", type=click.IntRange(1), help="Timed runs of each thing.  [default: 3 to 11]")
@click.option("--out", type=click.Path(path_type=Path), metavar="DIR", help="Write figures and tables here.")
@click.option("--search", is_flag=True, help="First tune the rivals anew, into rivals.json. Very slow.")
def main(parts: tuple[str, ...], repeats: int | None, out: Path | None, search: bool) -> None:
    """Time tbopt against the textbook sweep and YAPSS, on one thread. Runs all parts unless some are named.

    Exits with 1 if an answer was wrong or a figure that must be reached was missed.
    """
    chosen = [part for part in _PARTS if part in parts or not parts]
    if (search or {"papers", "accuracy"} & set(chosen)) and not importlib.util.find_spec("yapss"):
        raise click.UsageError("papers, accuracy and --search need YAPSS: pip install '.[benchmark]'")
    try:
        out = out and writable_folder(out)
    except ProblemError as refusal:
        raise click.UsageError(str(refusal)) from None
    if search:
        _search()

    found, wrong = [machine()], False
    click.echo(found[0])
    for part in chosen:
        function, usual = _PARTS[part]
        started = time.perf_counter()
        try:
            found.append(pkgutil.resolve_name(f"benchmarks.{function}")(repeats or usual))
        except WrongAnswerError as failure:
            found.append(Findings(f"No result for {part}", [str(failure)]))
            wrong = True
        click.echo(found[-1])
        click.echo(f"({part} took {time.perf_counter() - started:.0f} s)\n", err=True)
    if measures := [measure for findings in found for measure in findings.measures]:
        found.append(summary(measures))
        click.echo(found[-1])
    if out:
        figures = {name: figure for findings in found for name, figure in findings.figures.items()}
        write_files(out, {"results.md": "\n".join(map(str, found)), **figures})
    sys.exit(wrong or not all(measure.reaches(measure.must) for measure in measures))


def _search() -> None:
    from benchmarks.tuning import STANDARDS, search_and_store

    for paper in OPTIMA:
        for standard in STANDARDS:
            rivals = search_and_store(paper, standard)
            click.echo(f"{paper}, by {standard}: {rivals.textbook}; {rivals.yapss}", err=True)


if __name__ == "__main__":
    main(prog_name="python -m benchmarks")
