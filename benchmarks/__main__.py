"""`python -m benchmarks`: Markdown on standard output, progress on standard error."""

import importlib.util
import pkgutil
import sys
import time
from pathlib import Path
from typing import Any

import click

from benchmarks.findings import Findings, WrongAnswerError, summary
from benchmarks.machine import machine
from benchmarks.optima import OPTIMA
from tbopt.errors import ProblemError
from tbopt.presentation.files import writable_folder, write_files

# Each part's function, its usual number of repeats and its options. They load late, since few need YAPSS.
_PARTS = {
    "papers": ("papers:equal_accuracy", 11),
    "accuracy": ("papers:error_against_time", 3),
    "constrained": ("constrained:constrained", 5),
    "supply": ("supply:shared_supply", 3, "supplies", "seed"),
    "programmes": ("programmes:programmes", 3, "seed"),
    "growth": ("growth:growth", 3),
    "process": ("process:whole_process", 11),
    "scans": ("studies:weight_scans", 3),
    "large": ("growth:large", 3),
    "strata": ("strata:strata", 3),
    "robust": ("draws:robust_draws", 3),
    "history": ("impact:solve_with_history", 11),
    "impact": ("impact:impact_of_draws", 3),
    "memory": ("memory:memory", 5),
    "fit": ("coverage:fit_time", 3, "seed"),
    "calibrate": ("calibration:calibration_speed", 3, "seed"),
    "calibrated": ("calibration:calibration_coverage", 1, "data_sets", "seed"),
    "paths": ("studies:random_paths", 1),
}
_WITH_YAPSS = {"papers", "accuracy", "constrained"}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(_PARTS)))
@click.option("--repeats", type=click.IntRange(1), help="Timed runs of each thing.  [default: 1 to 11]")
@click.option("--out", type=click.Path(path_type=Path), metavar="DIR", help="Write figures and tables here.")
@click.option(
    "--search", is_flag=True, help="First tune and store the rivals of the chosen parts. Very slow."
)
@click.option("--supplies", type=click.IntRange(1), default=6, show_default=True, help="Problems in supply.")
@click.option(
    "--data-sets", type=click.IntRange(1), default=100, show_default=True, help="Calibrations in calibrated."
)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="For the random parts.")
def main(parts: tuple[str, ...], repeats: int | None, out: Path | None, search: bool, **options: Any) -> None:
    """Time tbopt against other solvers, on one thread.

    Runs all parts unless some are named. Exits with 1 if an answer was wrong, or if a figure that must be
    reached was missed.
    """
    chosen = [part for part in _PARTS if part in parts or not parts]
    if _WITH_YAPSS & set(chosen) and not importlib.util.find_spec("yapss"):
        raise click.UsageError("papers, accuracy and constrained need YAPSS: pip install '.[benchmark]'")
    try:
        out = out and writable_folder(out)
    except ProblemError as refusal:
        raise click.UsageError(str(refusal)) from None
    if search and {"papers", "accuracy"} & set(chosen):
        _search_for_papers()
    if search and "constrained" in chosen:
        _search_for_constrained()

    found, wrong = [machine()], False
    click.echo(found[0])
    for part in chosen:
        function, usual, *names = _PARTS[part]
        own = {name: options[name] for name in names}
        started = time.perf_counter()
        try:
            found.append(pkgutil.resolve_name(f"benchmarks.{function}")(repeats or usual, **own))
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


def _search_for_constrained() -> None:
    from benchmarks.constrained_tuning import PROBLEMS, search_and_store

    for name in PROBLEMS:
        tuned = search_and_store(name)
        click.echo(f"{name}, by {tuned.standard}: {tuned.settings}", err=True)


def _search_for_papers() -> None:
    from benchmarks.tuning import STANDARDS, search_and_store

    for paper in OPTIMA:
        for standard in STANDARDS:
            rivals = search_and_store(paper, standard)
            click.echo(f"{paper}, by {standard}: {rivals.textbook}; {rivals.yapss}", err=True)


if __name__ == "__main__":
    main(prog_name="python -m benchmarks")
