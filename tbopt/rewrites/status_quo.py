"""The status quo, in which each control follows its baseline: as a problem, and as a policy."""

from collections.abc import Collection

import numpy as np

from tbopt.model import Model
from tbopt.problem import Problem
from tbopt.problem.values import sample_times
from tbopt.rewrites.posing import with_equations
from tbopt.rewrites.rewrite import applied_curve, floor_of
from tbopt.trajectory import Piecewise, Policy, Trajectory
from tbopt.trajectory.nodes import merge


def with_baseline_curves(problem: Problem, but: Collection[str] = ()) -> Problem:
    """Make each control whose baseline depends on time a definition of that curve, `but` for some.

    The curves then follow the parameters, as in a fit or a draw, and their steps are breaks of the model.
    """
    return with_baselines_defined(problem, problem.equations.baseline_curves.keys() - but)


def with_baselines_defined(problem: Problem, names: Collection[str]) -> Problem:
    """Make each control among `names` a definition of its baseline."""
    equations = problem.equations
    curves = {name: rule.baseline for name, rule in equations.controls.items() if name in names}
    if not curves:
        return problem
    controls = {name: rule for name, rule in equations.controls.items() if name not in curves}
    return with_equations(problem, controls=controls, definitions={**equations.definitions, **curves})


def baseline_policy(model: Model, duration: float) -> Policy:
    """The policy of the run without control, at the model's own parameters."""
    if not model.problem.equations.baseline_curves:
        return Policy.constant(model.controls.baseline, duration)
    latest = model.cached("status quo", lambda: [model])
    latest[0] = defined = latest[0].with_problem(with_baseline_curves(model.problem))
    others = defined.controls.baseline
    edges = merge(defined.forcing_edges(duration, others), defined.break_times(duration, others))
    # No baseline depends on the states, so any will do.
    states = Piecewise(edges, np.zeros((len(edges) - 1, 1, defined.nx)))
    curve = applied_curve(model, defined, Trajectory(Policy.constant(others, duration), states))
    return Policy(curve, floor_of(curve), np.full(model.nu, np.inf))


def may_rest(problem: Problem, name: str) -> bool:
    """Whether a control or a decision that is on could follow its baseline at all times."""
    control, equations = {**problem.controls, **problem.decisions}[name], problem.equations
    if name in problem.decisions:
        return control.lower <= control.baseline <= control.upper
    times = sample_times(equations, problem.horizon_bounds[1])
    (lower, upper), baseline = problem._bounds_at(name, times), problem._baseline_at(name, times)
    can_follow = control.hold is None or np.ptp(baseline) == 0
    if control.max_change and np.ndim(baseline):
        (fall, rise), rates = control.max_change, np.diff(baseline) / np.diff(times)
        can_follow &= fall <= rates.min() and rates.max() <= rise
    return bool(can_follow and np.all((lower <= baseline) & (baseline <= upper)))
