"""The public `plot`: several results in one figure, or one in its own."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tbopt.common.interrupts import interruptible
from tbopt.errors import ProblemError
from tbopt.expressions.names import split_list
from tbopt.presentation import files
from tbopt.presentation.figures import solve, style, tradeoff
from tbopt.presentation.figures.canvas import Canvas
from tbopt.presentation.figures.courses import Course
from tbopt.presentation.figures.curves import curves_figure
from tbopt.problem import Problem
from tbopt.problem.shown import items_of
from tbopt.results.kinds import KINDS, imported, kind_of
from tbopt.results.result import Result, Show, Width
from tbopt.saved import read
from tbopt.studies.tradeoff import Tradeoff

# Each result, between the name that a mapping gave it and that of its folder or file.
_Opened = Sequence[tuple[str | None, Any, str]]

_MOST_DIFFERENCES = 3
# Wide and pale, since the runs may have any of the dashes.
_BASELINE = {"color": "0.78", "linewidth": 2.4}
# The results that are saved within another, and that `kind` therefore names.
_PARTS = [name for name, kind in KINDS.items() if kind.part_of]


@interruptible
def plot(
    *results: Any,
    show: Show = None,
    names: str | Sequence[str] | None = None,
    kind: str | None = None,
    total: bool = False,
    baseline: bool | None = None,
    history: bool = False,
    width: Width = None,
    axes: Any = None,
    out: str | os.PathLike[str] | None = None,
) -> Figure:
    """Draw runs against time, one over another: scenarios, strategies, simulations.

    Several trade-offs share the figure of their curves, unless `show` or `kind` asks for their runs.

    Args:
        results: Results or the paths of saved ones, a list of those, or a mapping from names to them.
        show: The panels. Each is a name, a formula such as "I1 + I2", "Title = formula", "states" or
            "controls". A bare "I" has a curve for each stratum, and "sum(I)" is their total.
            An optimum also has "costate(S)" and "switching(u)".
        names: What the legend calls each result, or each curve of a study.
        kind: For one result, the figure of its own that its `plot` would draw, or "curves" for its runs.
        total: Whether panels with strata also have their sum.
        baseline: Whether to add the run without control. By default only a lone solution has it.
        history: Whether to draw the years of [history] too.
        width: As "85mm", "3.3in" or a number of millimetres. It is 170 mm by default.
        axes: Matplotlib's axes to draw on, one for each panel.
        out: A PNG, PDF or SVG file in which to save the figure.
    """
    if out is not None and Path(out).suffix[1:].lower() not in files.FIGURE_FORMATS:
        raise ProblemError(
            f"plot: out must end in .png, .pdf or .svg, as in figure.pdf, and is {str(out)!r}."
        )
    file = None if out is None else files.writable_file(out)
    entries = _with_names(results)
    named = names is not None or entries[0][0] is not None
    opened = [(name, *_opened(result, kind)) for name, result in entries]
    first = opened[0][1]
    own_figure = kind not in (None, "curves", *_PARTS)
    shared = len(opened) > 1 and _share_curves([result for _, result, _ in opened], kind, show)
    if len(opened) > 1 and own_figure and not shared:
        raise ProblemError(
            f"plot: kind {kind!r} is one result's own figure. Give one result, or leave it out."
        )
    overlaid = named or kind == "curves" or (isinstance(first, Result) and kind_of(first).overlaid)
    if shared:
        if total or baseline or history:
            raise ProblemError(
                "plot: total, baseline and history are for runs. To draw those, give kind curves."
            )
        curves = _named_curves(opened, names)
        figure = tradeoff.shared_figure(curves, show, Canvas(width, axes))
    elif len(opened) == 1 and (own_figure or not overlaid):
        kind = kind if own_figure else None
        choices = {
            "kind": kind,
            "show": show,
            "total": total or None,
            "baseline": baseline,
            "history": history or None,
        }
        figure = _own_figure(first, choices, width=width, axes=axes)
    else:
        canvas, courses = Canvas(width, axes), _courses(opened, names)
        if baseline:
            courses += _baselines(courses)
        figure = curves_figure(courses, show, canvas, total=total, history=history)
    if file is not None:
        files.write_file(file, files.figure_bytes(figure, file.suffix[1:].lower()))
    return figure


def _with_names(arguments: Sequence[Any]) -> list[tuple[str | None, Any]]:
    """Each result in the arguments of `plot`, after the name that a mapping gives it."""
    entries: list[tuple[str | None, Any]] = []
    for argument in arguments:
        if isinstance(argument, Mapping):
            entries += [(str(name), result) for name, result in argument.items()]
        elif isinstance(argument, list | tuple | Iterator):
            entries += [(None, result) for result in argument]
        else:
            entries.append((None, argument))
    if not entries:
        raise ProblemError("plot needs a result to draw, or the path of a saved one.")
    return entries


def _opened(result: Any, kind: str | None) -> tuple[Any, str]:
    """The result, and for a saved one the name of its folder or file."""
    if isinstance(result, str | os.PathLike):
        path = Path(result).absolute()
        name = path.parent.name if path.stem in KINDS and path.suffix else path.name.removesuffix(".json")
        return read(result, kind if kind in _PARTS else None), name
    if not type(result).__module__.startswith("tbopt.") or isinstance(result, Problem):
        advice = " Solve or simulate it first." * isinstance(result, Problem)
        raise ProblemError(f"plot takes results of tbopt, or their paths, not {result!r}.{advice}")
    return result, ""


def _has_runs(result: Any) -> bool:
    return isinstance(result, Result) and kind_of(result).runs


def _own_figure(result: Any, choices: Mapping[str, Any], **place: Any) -> Figure:
    if not hasattr(result, "plot"):
        raise ProblemError(f"plot: a {type(result).__name__.lower()} has no figure.")
    chosen = {option: value for option, value in choices.items() if value is not None}
    if idle := [option for option in chosen if option not in signature(result.plot).parameters]:
        advice = " To draw its runs, give kind curves." * (idle[0] != "kind" and _has_runs(result))
        raise ProblemError(f"plot: the figure of {result!r} has no use for {idle[0]}.{advice}")
    figure: Figure = result.plot(**chosen, **place)
    return figure


def _share_curves(results: Sequence[Any], kind: str | None, show: Show) -> bool:
    """Whether the results are trade-offs, and nothing asks for their runs."""
    if not all(isinstance(result, Tradeoff) for result in results):
        return False
    panels = set() if show is None else {item.text for item in items_of(show)}
    own = panels <= set(tradeoff.PANELS) - results[0].problem._declared
    return kind == "curve" or (kind is None and own)


def _named_curves(opened: _Opened, names: str | Sequence[str] | None) -> dict[str, Tradeoff]:
    results = [result for _, result, _ in opened]
    labels = _listed(names) or _heads(opened, [result.problem for result in results], [""] * len(results))
    if len(labels) != len(results) or len(set(labels)) < len(labels) or not all(labels):
        raise ProblemError(f"plot: {len(results)} curves need as many names, all different.")
    return dict(zip(labels, results, strict=True))


def _listed(names: str | Sequence[str] | None) -> list[str] | None:
    listed = split_list(names) if isinstance(names, str) else names
    return None if listed is None else [style.safe(str(name)) for name in listed]


def _heads(opened: _Opened, problems: Sequence[Problem], policies: Sequence[str]) -> list[str]:
    """What each result is called: the name that a mapping gave it, or else a default."""
    defaults = _default_names(problems, policies, [place for *_, place in opened])
    return [
        default if name is None else style.safe(name)
        for (name, *_), default in zip(opened, defaults, strict=True)
    ]


def _courses(opened: _Opened, names: str | Sequence[str] | None) -> list[Course]:
    """Every run of every result, each with a name and a look of its own."""
    runs = []
    for _, result, _ in opened:
        if not _has_runs(result):
            raise ProblemError(
                f"plot: {result!r} has no runs to lay over others. Draw it alone, without names."
            )
        runs.append(list(imported(f"{kind_of(result).figure}.runs")(result)))
    drawn = [run for group in runs for run in group]
    heads = _heads(opened, [group[0].problem for group in runs], [group[0].name for group in runs])
    labels = _listed(names)
    if labels is not None and len(labels) not in (len(runs), len(drawn)):
        counts = f"{len(runs)} results" + f" with {len(drawn)} runs" * (len(drawn) != len(runs))
        raise ProblemError(f"plot: names has {len(labels)} names for {counts}. Give one for each.")
    if labels is None or len(labels) != len(drawn):
        unnamed = len(runs) == 1 and labels is None and opened[0][0] is None
        labels = [
            course.name or head if unnamed else head + f": {course.name}" * (len(group) > 1)
            for head, group in zip(labels or heads, runs, strict=True)
            for course in group
        ]
    if len(set(labels)) < len(labels):
        raise ProblemError("plot: two runs have the same name, so the legend could not tell them apart.")
    return [
        replace(course, name=name + course.caveat, look=_look(i))
        for i, (course, name) in enumerate(zip(drawn, labels, strict=True))
    ]


def _look(index: int) -> dict[str, Any]:
    """A run's line, with markers once the dashes repeat, so that any number of runs differ in grey."""
    look = style.line(index, zorder=3)
    if turn := index // len(style.DASHES):
        look |= {"marker": style.MARKERS[(turn - 1) % len(style.MARKERS)], "markersize": 3, "markevery": 0.2}
    return look


def _default_names(problems: Sequence[Problem], policies: Sequence[str], places: Sequence[str]) -> list[str]:
    """The first way of naming that tells all apart, such as by folder, scenario, values or controls."""
    values = [{**problem.parameters, **problem.states} for problem in problems]
    differing = [name for name in values[0] if len({numbers.get(name) for numbers in values}) > 1]
    shared = [name for name in differing if all(name in numbers for numbers in values)]
    ways = [
        [style.safe(place) for place in places],
        [style.safe(" + ".join(problem.scenario)) for problem in problems],
        [style.safe(problem.name) for problem in problems],
        [
            ", ".join(
                f"{style.symbol(problem, name)} = {numbers[name]:g}" for name in shared[:_MOST_DIFFERENCES]
            )
            for problem, numbers in zip(problems, values, strict=True)
        ],
        list(policies),
        [style.safe(" + ".join(name for name, u in x.controls.items() if not u.off)) for x in problems],
        [style.safe(Path(problem.origin).parent.name) for problem in problems],
    ]
    numbered = [f"Run {i + 1}" for i in range(len(problems))]
    return next((way for way in ways if all(way) and len(set(way)) == len(way)), numbered)


def _baselines(courses: Sequence[Course]) -> list[Course]:
    """The run without control. Where the problems differ in it, each different one."""
    distinct: list[tuple[Course, Course]] = []
    for course in courses:
        baseline = solve.baseline_of(course.problem, float(course.time[-1]))
        if baseline and not any(_alike(baseline[0], earlier) for _, earlier in distinct):
            distinct.append((course, baseline[0]))
    if len(distinct) == 1:
        return [replace(distinct[0][1], look=_BASELINE)]
    return [
        replace(
            baseline,
            name=f"{baseline.name} ({course.name})",
            look=style.mixed(course.look, color="0.55", linewidth=0.8),
        )
        for course, baseline in distinct
    ]


def _alike(first: Course, second: Course) -> bool:
    """Whether two courses have the same states, to the eye."""
    return (
        set(first.problem.states) == set(second.problem.states)
        and np.isclose(first.time[-1], second.time[-1])
        and all(
            np.abs(np.interp(first.time, second.time, second.values[name]) - first.values[name]).max()
            <= 1e-3 * np.abs(first.values[name]).max()
            for name in first.problem.states
        )
    )
