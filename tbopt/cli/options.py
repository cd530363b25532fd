"""The options that commands share, as decorators, and the reading of NAME=VALUE."""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import click

from tbopt.data.options import DATE_KINDS, MARKS
from tbopt.errors import ProblemError
from tbopt.expressions.names import split_list
from tbopt.problem import Problem, load

Command = Callable[..., None]
# What a command receives for a repeatable option.
Texts = tuple[str, ...]


def together(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    """One decorator for several, which `--help` lists in the order given."""
    return lambda command: functools.reduce(lambda inner, add: add(inner), reversed(decorators), command)


repeatable_option = functools.partial(click.option, multiple=True)
control_option = functools.partial(repeatable_option, "--control", "controls", metavar="NAME=VALUE")
tolerance_option = click.option(
    "--tolerance",
    type=float,
    default=1e-6,
    show_default=True,
    help="The bound on the objective's relative error and on each constraint's violation.",
)
seed_option = click.option("--seed", type=int, default=0, show_default=True, help="Seeds the random choices.")
time_limit_option = click.option(
    "--time-limit",
    type=float,
    default=300.0,
    show_default=True,
    metavar="SECONDS",
    help="Give up on a solve after this long.",
)
search_option = click.option(
    "--search",
    type=click.Choice(["on", "off"]),
    default="on",
    show_default=True,
    help="Look for the best of several local optima. With off, solve from one start.",
)
solving_options = together(tolerance_option, time_limit_option, search_option)
recovered_option = click.option(
    "--recovered",
    metavar="OUTPUT",
    help="The output that counts recoveries, for the infection averted ratio.",
)
period_options = together(
    click.option("--every", metavar="PERIOD", help="Add a table by periods of this length."),
    repeatable_option(
        "--show",
        metavar="FORMULAS",
        callback=lambda _context, _option, texts: texts or None,
        help='What to tabulate and draw, as in "incidence,100000*I/N". Repeatable.',
    ),
)
constant_control_option = control_option(
    help="Keep a control at this value instead of its baseline. Repeatable."
)
sweep_options = together(
    click.option("--steps", type=int, metavar="N", help="Sweep: fix the number of Runge-Kutta steps."),
    click.option(
        "--relaxation", type=float, metavar="SHARE", help="Sweep: fix the share of the new control taken."
    ),
    click.option(
        "--relative-change", type=float, help="Sweep: stop when its values change by less than this."
    ),
)


def _conditions(_context: click.Context, _option: click.Parameter, texts: Texts) -> dict[str, list[str]]:
    """The values that --where allows in each column. A value left out is the empty cell."""
    where: dict[str, list[str]] = {}
    for text in texts:
        column, equals, value = (part.strip() for part in text.partition("="))
        if not (column and equals):
            raise ProblemError(f"--where takes COLUMN=VALUE, such as region=North, not {text!r}.")
        where.setdefault(column, []).append(value)
    return where


dates_option = click.option(
    "--dates", type=click.Choice(DATE_KINDS), help="How to read the time column, if that is in doubt."
)
table_options = together(
    repeatable_option(
        "--where", metavar="COLUMN=VALUE", callback=_conditions, help="Keep only these rows. Repeatable."
    ),
    click.option("--decimal", type=click.Choice(list(MARKS)), help="The decimal mark, if that is in doubt."),
    click.option("--sheet", metavar="NAME", help="The workbook's sheet, if several have the columns."),
    click.option(
        "--encoding", metavar="NAME", help="The text's encoding, such as cp1251, if it is not Unicode."
    ),
)


def problem_options(command: Command) -> Command:
    """Adds PROBLEM, --scenario, --set, --off and --hold. The command receives them as one `problem`."""

    @click.argument("problem")
    @repeatable_option(
        "--scenario", metavar="NAME", help="Apply a scenario. Repeatable: they merge in order."
    )
    @repeatable_option(
        "--set",
        "changes",
        metavar="NAME=VALUE",
        help="Change a parameter, an initial value or horizon. Repeatable.",
    )
    @repeatable_option("--off", metavar="CONTROL", help="Keep a control at its baseline. Repeatable.")
    @repeatable_option(
        "--hold",
        metavar="PERIOD",
        help="Hold all controls for this long at a time. NAME=PERIOD holds one, and none lifts a hold.",
    )
    @functools.wraps(command)
    def with_problem(
        problem: str, scenario: Texts, changes: Texts, off: Texts, hold: Texts, **options: Any
    ) -> None:
        loaded = load(problem, scenario or None)
        if values := numbers_by_name("--set", changes):
            loaded = replace(loaded.with_values(values), _set=tuple(values))
        if switched_off := names(off):
            loaded = loaded.with_controls(off=switched_off)
        command(problem=_with_holds(loaded, hold) if hold else loaded, **options)

    return with_problem


def assignments(option: str, texts: Iterable[str], form: str = "NAME=VALUE") -> dict[str, str]:
    """The values of a repeatable option such as `--set a=1`, by name. A name given twice is refused."""
    values: dict[str, str] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value):
            raise ProblemError(f"{option} takes {form}, with no space around the =, not {text!r}.")
        if values.setdefault(name, value) != value:
            raise ProblemError(f"{option} gives {name} twice, as {values[name]} and as {value}. Keep one.")
    return values


def bare_and_assigned(texts: Texts) -> tuple[list[str], list[str]]:
    """The distinct values of a repeatable option that have no equals sign, and those that have one."""
    bare = dict.fromkeys(text for text in texts if "=" not in text)
    return list(bare), [text for text in texts if "=" in text]


def numbers_by_name(option: str, texts: Iterable[str]) -> dict[str, Any]:
    """As `assignments`, with each value as `_number_or_formula` reads it."""
    return {name: _number_or_formula(text) for name, text in assignments(option, texts).items()}


def names(texts: Iterable[str]) -> list[str]:
    """The names in an option that may be repeated or hold a list with commas."""
    return [name for text in texts for name in split_list(text) if name]


def _number_or_formula(text: str) -> float | str:
    """A finite number as such. Anything else is left for the problem's own reader to accept or explain."""
    try:
        value = float(text)
    except ValueError:
        return text
    return value if math.isfinite(value) else text


def _with_holds(problem: Problem, texts: Texts) -> Problem:
    if not problem.controls:
        raise ProblemError(f"{problem.origin}: --hold needs a control. Add [controls], or leave it out.")
    for_all, assigned = bare_and_assigned(texts)
    if len(for_all) > 1:
        raise ProblemError(
            f"--hold is given twice, as {for_all[0]} and as {for_all[1]}. Keep one, or use NAME=PERIOD."
        )
    periods = dict.fromkeys(problem.controls, for_all[0]) if for_all else {}
    periods |= assignments("--hold", assigned, "PERIOD or NAME=PERIOD")
    holds = {name: None if text == "none" else _number_or_formula(text) for name, text in periods.items()}
    return problem.with_controls(hold=holds)
