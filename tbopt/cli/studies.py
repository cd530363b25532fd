"""What the commands with many solves share: where they run, and the reading of --vary."""

from collections.abc import Iterable
from typing import Any

import click
import numpy as np

from tbopt.cli.options import assignments, control_option, numbers_by_name, together
from tbopt.errors import ProblemError
from tbopt.studies.batch.cases import check_grid_size, finite

GRID_FORM = "NAME=LOW:HIGH:COUNT, NAME=LOW:HIGH:COUNT:log or NAME=A,B,C"
RANGE_FORM = "NAME=LOW:HIGH or NAME=LOW:HIGH:log"

running_options = together(
    click.option(
        "--jobs",
        type=int,
        metavar="N",
        help="Solve in N processes.  [default: all cores, if the study is long]",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Solve on the Dask cluster with this scheduler."),
)

r0_options = together(
    click.option("--r0", is_flag=True, help="Give R0 beside the optimum."),
    click.option(
        "--r0-only", is_flag=True, help="Give R0 and solve nothing. --vary then takes controls and t too."
    ),
    control_option(help="Take R0 with a control at this value instead of its baseline. Repeatable."),
    click.option("--time", type=float, metavar="TIME", help="Take R0 at this time.  [default: the start]"),
)


def count_or_file(text: str | None) -> int | str | None:
    """The value of --draws: a number of draws, or the path of a table of them."""
    return int(text) if text is not None and text.removeprefix("-").isdecimal() else text


def with_r0(*, r0: bool, r0_only: bool, controls: Iterable[str], **options: Any) -> dict[str, Any]:
    """A command's options, with those of `r0_options` as the keywords of a study."""
    return {
        **options,
        "r0": "only" if r0_only else r0 or None,
        "controls": numbers_by_name("--control", controls),
    }


def parse_grid(texts: Iterable[str]) -> dict[str, list[float]]:
    """The values that each `--vary` of a scan gives its name."""
    grid = {}
    for name, text in assignments("--vary", texts, GRID_FORM).items():
        if ":" not in text:
            grid[name] = _numbers(name, text, text.split(","), GRID_FORM)
            continue
        (low, high, count), log = _span(name, text, 3, GRID_FORM)
        if count != int(count) or count < (1 if low == high else 2):
            raise ProblemError(f"--vary {name}={text}: COUNT must be a whole number of at least 2.")
        if log and min(low, high) <= 0:
            raise ProblemError(f"--vary {name}={text}: with log, LOW and HIGH must be above 0.")
        check_grid_size([int(count)])
        # Rounded so that the user who expects 0.3 finds it, and not 0.30000000000000004.
        spaced = (np.geomspace if log else np.linspace)(low, high, int(count))
        spaced[np.abs(spaced) < (0 if log else 1e-15 * abs(high - low))] = 0.0
        grid[name] = [float(f"{value:.15g}") for value in spaced]
    return grid


def parse_ranges(texts: Iterable[str]) -> dict[str, tuple[float, float] | tuple[float, float, str]]:
    """The range that each `--vary` of a global study gives its name."""
    ranges: dict[str, tuple[float, float] | tuple[float, float, str]] = {}
    for name, text in assignments("--vary", texts, RANGE_FORM).items():
        (low, high), log = _span(name, text, 2, RANGE_FORM)
        ranges[name] = (low, high, "log") if log else (low, high)
    return ranges


def _span(name: str, text: str, count: int, form: str) -> tuple[list[float], bool]:
    """The `count` numbers between colons, and whether "log" follows them."""
    parts = text.split(":")
    if log := parts[-1].strip().lower() == "log":
        parts.pop()
    if len(parts) != count:
        raise _misread(name, text, form)
    return _numbers(name, text, parts, form), log


def _numbers(name: str, text: str, parts: Iterable[str], form: str) -> list[float]:
    try:
        values = [float(part.replace("−", "-")) for part in parts]
    except ValueError:
        raise _misread(name, text, form) from None
    return [finite(name, value) for value in values]


def _misread(name: str, text: str, form: str) -> ProblemError:
    return ProblemError(f"--vary takes {form}, with numbers, not {f'{name}={text}'!r}.")
