"""A policy in plain words, and how the second best local optimum differs from it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tbopt.checks.changes import limit_names
from tbopt.checks.constraints import ConstraintReport
from tbopt.common.arrays import TINY, Array
from tbopt.common.status import Status
from tbopt.expressions.names import split_name
from tbopt.model import Model
from tbopt.problem import Problem
from tbopt.simulation.ode import Run
from tbopt.solution.arcs import bridged
from tbopt.solution.phases import Phase
from tbopt.text.digits import right_digits, rounded, to_digits
from tbopt.text.suggestions import listing
from tbopt.trajectory.nodes import gauss, spread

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
# Nor is a price in a sentence given to more than this share of itself.
_PRICE_ERROR = 1e-3

# The sentence on the runner-up names this many controls.
_MOST_CONTROLS_NAMED = 3
# A control is named if it differs by this share of the one that differs most.
_WORTH_NAMING = 0.3
# If the means of a control are nearer than this share of its mean difference, it is the timing that differs.
_TIMING_ALONE = 0.3
# Objectives this close are equal to the accuracy at which the sentence is read.
_SAME_OBJECTIVE = 1e-5
# A control whose mean is below this share of that in the best policy is hardly used.
_ALMOST_NONE = 1e-3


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


def on_changes(model: Model, reports: Mapping[str, ConstraintReport], error: float) -> Iterator[str]:
    """A sentence on each `max_change` that binds, with its price. Of many, the dearest are told."""
    limits = [(reports[name], j, sides) for name, j, sides in limit_names(model) if name in reports]
    binding = sorted((limit for limit in limits if limit[0].binds), key=lambda x: -abs(x[0].shadow_price))
    duration = model.durations[1]
    for report, j, sides in binding[:_MOST_SENTENCES]:
        spans = bridged(report.during, duration)
        times = format_times(
            [t for span in spans for t in span], 0 if model.controls.holds[j] else error, duration
        )
        pairs = zip(times[::2], times[1::2], strict=True)
        *earlier, last = (f"at t = {a}" if a == b else f"from t = {a} to {b}" for a, b in pairs)
        when = f"{listing(earlier)} and {last}" if earlier else last
        verb = "changes" if len(sides) > 1 else ("falls", "rises")[sides[0]]
        does = f"{verb} as fast as its max_change allows" if report.value else f"is kept from a {verb[:-1]}"
        price = rounded(abs(report.shadow_price), max(error, _PRICE_ERROR))
        yield (
            f"{model.controls.names[j]} {does} {when}. At the margin, each unit more of that limit would "
            f"{'raise' if model.sign < 0 else 'lower'} the objective by up to {price}."
        )
    if rest := binding[_MOST_SENTENCES:]:
        yield f"A max_change binds in {len(rest)} more cases, which are under constraints in the result."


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
        on_a_curve = problem.controls[names[0]].off and names[0] in problem.equations.baseline_curves
        if hold is not None and not on_a_curve:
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
    curved = name in problem.equations.baseline_curves
    words: dict[str, tuple[str, ...]] = {
        "off": (
            "off, at {} baseline",
            f" ({rule.baseline.text})," if curved else f" of {control.baseline:g},",
        ),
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


def runner_up_in_words(problem: Problem, best: Run, second: Run, error: float) -> str:
    """Describe the `second` optimum against the `best`. `error` is that of the second objective."""
    sign = -1 if problem.equations.maximize else 1
    loss = (second.objective - best.objective) / (abs(best.objective) or np.nan)
    cost = f"with an objective of {rounded(sign * second.objective, error)}"
    if abs(loss) < _SAME_OBJECTIVE:
        cost += ", which is as good"
    elif np.isfinite(loss):
        cost += f", which is {100 * loss:.3g}% worse" if loss < 1 else f", or {1 + loss:.3g} times as bad"
    return f"The runner-up is another local optimum, {cost}. {_differences(problem, best, second, error)}"


def _differences(problem: Problem, best: Run, second: Run, error: float) -> str:
    """Sentences on the controls and decisions in which the second policy differs most from the best."""
    shares = np.linspace(0, 1, 401)
    best_values, second_values = (run.policy(shares * run.policy.horizon) for run in (best, second))
    gaps = np.abs(best_values - second_values).mean(axis=0)
    relative = gaps / (np.maximum(np.abs(best_values), np.abs(second_values)).max(axis=0) + TINY)
    (best_means, best_centres), (means, centres) = _usage(problem, best), _usage(problem, second)
    names, clauses = [*problem.controls, *problem.decisions], []
    for j in np.argsort(-relative, kind="stable")[:_MOST_CONTROLS_NAMED]:
        if relative[j] <= _WORTH_NAMING * relative.max():
            break
        change, delay = means[j] - best_means[j], centres[j] - best_centres[j]
        if names[j] in problem.decisions:
            new, old = (
                to_digits(x, decision_digits(problem, names[j], x, error**0.5))
                for x in (second_values[0, j], best_values[0, j])
            )
            clauses.append(f"{names[j]} = {new} (instead of {old})")
        elif abs(change) < _TIMING_ALONE * gaps[j] and np.isfinite(delay):
            new, old = problem._when(centres[j], 3), problem._when(best_centres[j], 3)
            figures = f"around t = {new} instead of {old}"
            clauses.append(f"{names[j]} {'later' if delay > 0 else 'earlier'} ({figures})")
        elif abs(means[j]) < _ALMOST_NONE * abs(best_means[j]):
            clauses.append(f"almost none of {names[j]} (instead of {best_means[j]:.3g} on average)")
        else:
            figures = f"{means[j]:.3g} on average instead of {best_means[j]:.3g}"
            clauses.append(f"{'more' if change > 0 else 'less'} of {names[j]} ({figures})")
    sentences = [f"It uses {' and '.join(clauses)}."] if clauses else []
    if problem.horizon is None:
        sentences.append(f"It ends at t = {problem._when(second.policy.horizon)}.")
    return " ".join(sentences)


def _usage(problem: Problem, run: Run) -> tuple[Array, Array]:
    """By control: its mean, and the time around which its departure from the baseline is centred."""
    policy, (nodes, weights) = run.policy, gauss(4)
    times = spread(policy.edges, nodes).ravel()
    shares, values = np.outer(np.diff(policy.edges), weights).ravel() / policy.horizon, policy(times)
    names = [*problem.controls, *problem.decisions]
    baselines = (problem._baseline_at(name, problem.start_time + times) for name in names)
    departures = np.abs(values - np.transpose(np.broadcast_arrays(*baselines)))
    with np.errstate(invalid="ignore"):
        return shares @ values, (shares * times) @ departures / (shares @ departures)
