"""From the solution of a problem whose bounds were made constant, back to the user's own controls."""

from dataclasses import replace

import numpy as np

from tbopt.expressions.tree import Name
from tbopt.model import Model
from tbopt.model.algebra import column
from tbopt.simulation.ode import Run
from tbopt.solution.method import Outcome
from tbopt.trajectory import Piecewise, Policy
from tbopt.trajectory.nodes import chebyshev

# A control is its share times a bound. This degree is exact for a series, and follows a formula closely.
_DEGREE = 8
# Pieces are split until the polynomials are this good, or so many times, which closes in on a kink as well.
_RESOLUTION, _MOST_SPLITS = 1e-10, 12


def in_users_controls(model: Model, rewritten: Model, outcome: Outcome) -> Outcome:
    """`outcome` is for the `rewritten` model of `problem.rewriting.with_constant_bounds`."""
    verdict, run = outcome.verdict, outcome.run
    if not model.problem.equations.has_varying_bounds or verdict is None or run is None:
        return outcome
    reports = {name: verdict.constraints[name] for name in model.problem.equations.constraints}
    run = replace(run, policy=_applied(model, rewritten, run))
    return replace(outcome, verdict=replace(verdict, run=run, constraints=reports))


def applied_controls(model: Model, rewritten: Model) -> object:
    """The user's controls as a column in the symbols of the `rewritten` model."""
    return column(rewritten.translate(Name(name)) for name in model.controls.names)


def applied_curve(model: Model, rewritten: Model, run: Run) -> Piecewise:
    """The user's controls along a run of the `rewritten` model, on the edges of its states or finer ones."""
    applied = rewritten.batch("applied", lambda: [applied_controls(model, rewritten)])
    edges, nodes = run.states.edges, chebyshev(_DEGREE)
    for _ in range(_MOST_SPLITS):
        values = applied(*run.on(rewritten, edges, nodes))[0].reshape(len(edges) - 1, len(nodes), -1)
        curve = Piecewise.through(edges, nodes, values)
        if len(edges := curve.resolving_edges(_RESOLUTION)) == len(curve.edges):
            break
    return curve


def _applied(model: Model, rewritten: Model, run: Run) -> Policy:
    curve = applied_curve(model, rewritten, run)
    values = curve.at_nodes(chebyshev(_DEGREE))
    lower, upper = model.controls.bounds
    shares = np.not_equal(model.controls.names, rewritten.controls.names)
    # Those bounds were only sampled, and the control may reach a little further between the samples.
    lower = np.where(shares, np.minimum(lower, values.min(axis=(0, 1))), lower)
    return Policy(curve, lower, np.where(shares, np.maximum(upper, values.max(axis=(0, 1))), upper))
