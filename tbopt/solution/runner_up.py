"""A sentence on the second best local optimum: what it costs, and how its policy differs."""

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
_SAME_OBJECTIVE = 1e-5
# A control whose mean is below this share of that in the best policy is hardly used.
_ALMOST_NONE = 1e-3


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
    baselines = [control.baseline for control in {**problem.controls, **problem.decisions}.values()]
    departures = np.abs(values - baselines)
    with np.errstate(invalid="ignore"):
        return shares @ values, (shares * times) @ departures / (shares @ departures)
