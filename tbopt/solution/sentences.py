"""A policy in plain words."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from tbopt.common.status import Status
from tbopt.expressions.names import split_name
from tbopt.problem import Problem
from tbopt.solution.phases import Phase
from tbopt.text.digits import right_digits, to_digits
from tbopt.text.suggestions import listing

RUNNER_UP = "This local optimum passed every check, but the search found a policy that is at least as good."
BEST_OF_MANY = (
    "The policy is optimal and passed every check. It is the best of many local optima, which differ in "
    "which controls run in which periods: the search met {:,}, and may have missed a slightly better one."
)
MEANINGS = {
    Status.OPTIMAL: "The policy is optimal and passed every check. "
    "It is a local optimum: a better one may lie elsewhere.",
    Status.SAMPLED: "This is a sampled policy: "
    "the continuous local optimum, read at the start of each period and held.",
    Status.INACCURATE: "The policy did not pass the checks, so it is not known to be optimal.",
    Status.INFEASIBLE: "No policy was found that meets the constraints.",
    Status.FAILED: "The solve failed.",
}

# Up to this many controls or decisions have a sentence each. Of more, those that run alike share one.
_MOST_SENTENCES = 6
# A sentence tells this many stages, and names this many controls.
_MOST_STAGES, _MOST_NAMED = 12, 4
# A policy's times and decisions are not given more finely than this share of their range.
_FINEST_SHARE = 1e-4


class _Stage(NamedTuple):
    """What a control does until `end`. In the `words`, {} stands for "its" or "their"."""

    words: tuple[str, ...]
    end: float


def format_times(times: Sequence[float], error: float, duration: float) -> list[str]:
    """Format times that are right to `error` of a `duration`, with more digits if needed to part them."""
    for more in range(10):
        texts = [to_digits(t, right_digits(t, max(error, _FINEST_SHARE), duration) + more) for t in times]
        if len(set(texts)) == len(set(times)):
            break
    return texts


def decision_digits(problem: Problem, name: str, value: float, error: float) -> int:
    """The right digits of a decision. Its error is relative to its range, so a day in 2031 has decimals."""
    decision = problem.decisions[name]
    exact = decision.off or value in (decision.lower, decision.upper)
    # A range far wider than the value says nothing of its size.
    size = min(decision.upper - decision.lower, 10 * abs(value))
    return right_digits(value, 0 if exact else max(error, _FINEST_SHARE), size)


def on_decisions(problem: Problem, values: Mapping[str, float], error: float) -> Iterator[str]:
    """Sentences that give the decisions' values."""
    texts = {name: to_digits(x, decision_digits(problem, name, x, error)) for name, x in values.items()}
    if len(texts) > _MOST_SENTENCES:
        yield f"The decisions are {listing(f'{name} = {value}' for name, value in texts.items())}."
        return
    for name, value in texts.items():
        decision = problem.decisions[name]
        bounds = {decision.lower: ", its lower bound", decision.upper: ", its upper bound"}
        place = bounds.get(values[name], "")
        yield f"{name} is fixed at {value}." if decision.off else f"The best {name} is {value}{place}."


def on_controls(
    problem: Problem,
    phases: Mapping[str, tuple[Phase, ...]],
    error: float,
    called: Callable[[str], str] = str,
) -> Iterator[str]:
    """Sentences that tell each control's phases.

    `error` is that of the times, as a share of the run. A control may be `called` by its label.
    """
    stages = {name: list(_stages(problem, name, phases[name])) for name in phases}
    alike: dict[object, list[str]] = {}
    for name in stages:
        course = (problem.controls[name].hold, *(stage.words for stage in stages[name]))
        alike.setdefault(course if len(stages) > _MOST_SENTENCES else name, []).append(name)
    groups = sorted(alike.values(), key=len, reverse=True)
    told = len(groups) if len(groups) <= _MOST_SENTENCES else _MOST_SENTENCES - 1
    for names in groups[:told]:
        hold, start = problem.controls[names[0]].hold, phases[names[0]][0].start
        subject = _subject(problem, names, called)
        if hold is not None:
            subject += f", held for {hold:g} at a time,"
        # A held control changes at exact times.
        parts = _parts([stages[name] for name in names], error if hold is None else 0.0, start)
        yield f"{subject} {'is' if len(names) == 1 else 'are'} {', then '.join(parts)}."
    if rest := [name for name in phases if any(name in names for names in groups[told:])]:
        yield (
            f"{_subject(problem, rest, called)} take {len(groups) - told} other courses. "
            "Each control's own is under phases in the result."
        )


def _subject(problem: Problem, names: list[str], called: Callable[[str], str]) -> str:
    families = {split_name(name)[0] for name in names}
    if len(names) > 1 and len(families) == 1 and names == problem._matching(min(families), problem.controls):
        return f"All {len(names)} of {called(min(families))}"
    shown = [called(name) for name in names[:_MOST_NAMED]]
    if len(names) > _MOST_NAMED:
        shown[-1] = f"{len(names) - _MOST_NAMED + 1} more"
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def _parts(courses: list[list[_Stage]], error: float, start: float) -> list[str]:
    """The stages of controls that run alike, each with the earliest and the latest time at which it ends."""
    pronoun, duration = "its" if len(courses) == 1 else "their", courses[0][-1].end - start
    words = [stage.words[0].format(pronoun) + "".join(stage.words[1:]) for stage in courses[0]]
    ends = [[stage.end for stage in stages] for stages in zip(*courses, strict=True)]
    earliest, latest = (format_times([start, *map(pick, ends)], error, duration) for pick in (min, max))
    endings = [
        f"until t = {first}" if first == last else f"until some time from t = {first} to {last}"
        for first, last in zip(earliest[1:-1], latest[1:-1], strict=True)
    ]
    endings.append("to the end" if endings else "throughout")
    parts = [f"{stage} {ending}" for stage, ending in zip(words, endings, strict=True)]
    if len(parts) > _MOST_STAGES:
        verb = "changes" if len(courses) == 1 else "change"
        parts[_MOST_STAGES - 1 :] = [f"{verb} {len(parts) - _MOST_STAGES + 1} more times"]
    return parts


def _stages(problem: Problem, name: str, phases: tuple[Phase, ...]) -> Iterator[_Stage]:
    """A control's phases in words, each split where an arc starts or ends."""
    control, rule = problem.controls[name], problem.equations.controls[name]
    unbounded = math.isinf(control.lower) and math.isinf(control.upper)
    words: dict[str, tuple[str, ...]] = {
        "off": ("off, at {} baseline", f" of {control.baseline:g},"),
        "between": ("without bounds" if unbounded else "between {} bounds",),
    }
    for level, bound, value in (
        ("maximum", rule.upper, control.upper),
        ("minimum", rule.lower, control.lower),
    ):
        varies = not problem.equations.timed.isdisjoint(bound.names)
        words[level] = (f"at {{}} {level}", f" ({bound.text if varies else format(value, 'g')})")
    for phase in phases:
        arcs = {arc.start: arc for arc in phase.arcs}
        edges = sorted({phase.start, phase.end, *arcs, *(arc.end for arc in phase.arcs)})
        for start, end in pairwise(edges):
            if (arc := arcs.get(start)) is None:
                yield _Stage(words[phase.level], end)
            elif arc.kind == "singular":
                yield _Stage(("on a singular arc",), end)
            else:
                plural = "s" * (len(arc.constraints) > 1)
                yield _Stage((f"on an arc along the constraint{plural} ", listing(arc.constraints)), end)
