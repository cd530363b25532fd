"""Which strategies a study has: those that the file names, or every subset of the controls."""

import itertools
from collections.abc import Collection, Iterator
from typing import NamedTuple

from tbopt.errors import ProblemError
from tbopt.expressions.names import split_name
from tbopt.problem import Problem
from tbopt.studies.strategies.result import strategy_name
from tbopt.text.suggestions import listing

# That is 4,096 solves.
_MOST_CONTROLS = 12


class Choice(NamedTuple):
    """A strategy before it is solved. `off` has each entry that it leaves at its baseline."""

    name: str
    controls: tuple[str, ...]
    off: tuple[str, ...]


def measures_of(problem: Problem, by_entry: bool) -> dict[str, list[str]]:
    """What a strategy may use or leave, with the controls or decisions of each."""
    measures: dict[str, list[str]] = {}
    for name, control in {**problem.controls, **problem.decisions}.items():
        if not control.off:
            measures.setdefault(name if by_entry else split_name(name)[0], []).append(name)
    return measures


def entries_in(problem: Problem, controls: Collection[str]) -> list[str]:
    """The controls and decisions that some names, families or patterns stand for, in the problem's order."""
    declared = [*problem.controls, *problem.decisions]
    meant = {entry for name in controls for entry in problem._matching(name, declared)}
    return [entry for entry in declared if entry in meant]


def choices_of(problem: Problem, *, by_entry: bool, every_subset: bool) -> list[Choice]:
    """The run without control, and then the others. A subset that the file names has that name."""
    measures = measures_of(problem, by_entry)

    def choice(used: Collection[str], name: str = "") -> Choice:
        controls: list[str] = []
        for measure, entries in measures.items():
            within = [entry for entry in entries if entry in used]
            controls += [measure] if within == entries else within
        off = tuple(entry for entries in measures.values() for entry in entries if entry not in used)
        return Choice(name or strategy_name(tuple(controls)), tuple(controls), off)

    named = [choice(entries_in(problem, listed), name) for name, listed in problem._strategies.items()]
    named = [strategy for strategy in named if strategy.controls]
    if problem._strategies and not every_subset:
        if not named:
            raise ProblemError(
                "each of [strategies] names no control that is on. Switch one on, or give --all.",
                origin=problem.origin,
            )
        return [choice(()), *named]
    if len(measures) > _MOST_CONTROLS:
        raise ProblemError(
            f"{problem.origin}: {len(measures)} controls are too many; the limit is {_MOST_CONTROLS}. "
            "Switch some off with --off, or compare only some combinations, listed under [strategies]."
        )
    first, choices = {strategy.off: strategy for strategy in reversed(named)}, []
    for size in range(len(measures) + 1):
        for chosen in itertools.combinations(measures.values(), size):
            subset = choice([entry for entries in chosen for entry in entries])
            if subset.name in problem._strategies:
                subset = subset._replace(name=f"({subset.name})")
            choices.append(first.get(subset.off, subset))
    return choices + [strategy for strategy in named if strategy not in choices]


def switched_off(problem: Problem) -> Iterator[str]:
    """A warning for each named strategy that cannot use all that it names."""
    on = measures_of(problem, by_entry=True)
    for name, listed in problem._strategies.items():
        entries = entries_in(problem, listed)
        off = [entry for entry in entries if entry not in on]
        if off == entries:
            yield f"The strategy {name} names no control that is on, and so is left out."
        elif off:
            yield f"The strategy {name} is solved without what is switched off: {listing(off)}."
