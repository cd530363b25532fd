"""A sentence on the second best local optimum: what it costs, and how its policy differs."""

from dataclasses import dataclass

import numpy as np

from tbopt.common.arrays import TINY, Array
from tbopt.problem import Problem
from tbopt.simulation.ode import Run
from tbopt.solution.sentences import decision_digits
from tbopt.text.digits import rounded, to_digits
from tbopt.trajectory.nodes import gauss, spread

_MOST_CONTROLS_NAMED = 3
# A control is named if it differs by this share of the one that differs most.
_WORTH_NAMING = 0.3
# If the means of a control are nearer than this share of its mean difference, it is the timing that differs.
_TIMING_ALONE = 0.3
# Objectives this close are equal to the accuracy at which the sentence is read.
_TIE = 1e-5
_ALMOST_NONE = 1e-3


@dataclass(frozen=True, eq=False)
class _Use:
    """By control: its mean, and the time around which its departure from the baseline is centred."""

    means: Array
    centres: Array


def runner_up_in_words(problem: Problem, best: Run, second: Run, error: float) -> str:
    """`error` is that of the second objective."""
    sign = -1 if problem.equations.maximize else 1
    loss = (second.objective - best.objective) / (abs(best.objective) or np.nan)
    cost = f"with an objective of {rounded(sign * second.objective, error)}"
    if abs(loss) < _TIE:
        cost += ", which is as good"
    elif np.isfinite(loss):
        cost += f", which is {100 * loss:.3g}% worse" if loss < 1 else f", or {1 + loss:.3g} times as bad"
    return f"The runner-up is another local optimum, {cost}. {_differences(problem, best, second, error)}"


def _differences(problem: Problem, best: Run, second: Run, error: float) -> str:
    shares = np.linspace(0, 1, 401)
    ours, theirs = (run.policy(shares * run.policy.horizon) for run in (best, second))
    gaps = np.abs(ours - theirs).mean(axis=0)
    relative = gaps / (np.maximum(np.abs(ours), np.abs(theirs)).max(axis=0) + TINY)
    own, other = _use(problem, best), _use(problem, second)
    names, clauses = [*problem.controls, *problem.decisions], []
    for j in np.argsort(-relative, kind="stable")[:_MOST_CONTROLS_NAMED]:
        if relative[j] <= _WORTH_NAMING * relative.max():
            break
        change, delay = other.means[j] - own.means[j], other.centres[j] - own.centres[j]
        if names[j] in problem.decisions:
            new, old = (
                to_digits(x, decision_digits(problem, names[j], x, error**0.5))
                for x in (theirs[0, j], ours[0, j])
            )
            clauses.append(f"{names[j]} = {new} (instead of {old})")
        elif abs(change) < _TIMING_ALONE * gaps[j] and np.isfinite(delay):
            figures = (
                f"around t = {problem._when(other.centres[j], 3)} instead of "
                f"{problem._when(own.centres[j], 3)}"
            )
            clauses.append(f"{names[j]} {'later' if delay > 0 else 'earlier'} ({figures})")
        elif abs(other.means[j]) < _ALMOST_NONE * abs(own.means[j]):
            clauses.append(f"almost none of {names[j]} (instead of {own.means[j]:.3g} on average)")
        else:
            figures = f"{other.means[j]:.3g} on average instead of {own.means[j]:.3g}"
            clauses.append(f"{'more' if change > 0 else 'less'} of {names[j]} ({figures})")
    sentences = [f"It uses {' and '.join(clauses)}."] if clauses else []
    if problem.horizon is None:
        sentences.append(f"It ends at t = {problem._when(second.policy.horizon)}.")
    return " ".join(sentences)


def _use(problem: Problem, run: Run) -> _Use:
    policy, (nodes, weights) = run.policy, gauss(4)
    times = spread(policy.edges, nodes).ravel()
    shares, values = np.outer(np.diff(policy.edges), weights).ravel() / policy.horizon, policy(times)
    departures = np.abs(
        values - [control.baseline for control in {**problem.controls, **problem.decisions}.values()]
    )
    with np.errstate(invalid="ignore"):
        return _Use(shares @ values, (shares * times) @ departures / (shares @ departures))
