"""What a closer approximation of a model has gained, judged on the model itself.

An optimum of an approximation misses its limits by the approximation's error, either way, which moves its
objective J at first order. The Lagrangian takes that back out:

    L = J + integral of path excess d(mu) + nu . end excess,        all along the independent re-run.

So L is the true optimum but for the square of that error. The check is the larger of the change in L from the
coarser approximation to the closer one, and of J - L for the closer one, over the size of the objective.
"""

from dataclasses import replace

import numpy as np

from tbopt.checks.candidate import Candidate
from tbopt.checks.verdict import Check, Verdict
from tbopt.model import Model
from tbopt.simulation.ode import Run
from tbopt.trajectory.nodes import gauss, merge


def lagrangian(model: Model, candidate: Candidate, run: Run) -> float:
    """Evaluate L with the multipliers of `candidate`."""
    total, mu = run.objective, candidate.path_multipliers
    if len(model.end):
        ending = model.at_end(run.final, run.policy.decisions, run.policy.horizon)
        excess = model.batch("end_excess", lambda: [model.end.excess], model.q)(*ending, run.integrals)[0][0]
        total += float(candidate.end_multipliers @ excess)
    if mu is not None and len(model.path):
        edges, (nodes, weights) = merge(run.states.edges, mu.edges), gauss(run.states.degree)
        densities = mu.density.on(edges, nodes) * (np.diff(edges)[:, None] * weights)[:, :, None]
        total += float(densities.ravel() @ model.path.excesses(*run.on(model, edges, nodes))[0].ravel())
        # Where a limit jumps, a mass belongs to its tighter side.
        sides = [model.path.excesses(*run.at(model, mu.edges, from_left=left))[0] for left in (True, False)]
        total += np.sum(mu.atoms * np.maximum(*sides))
    return float(total)


def with_gain(verdict: Verdict, closer: float, coarser: float) -> Verdict:
    """Add the check to the verdict of the closer approximation, given the Lagrangians of both."""
    assert verdict.run is not None
    gain = np.maximum(abs(closer - coarser), verdict.run.objective - closer) / verdict.scale
    check = Check(float(np.fmin(gain, np.inf)), verdict.checks["resimulation"].limit)
    return replace(verdict, checks=verdict.checks | {"approximation": check})
