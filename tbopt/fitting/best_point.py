"""The best point of a search: putting it on its bounds and checking it, or saying why there is none."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from tbopt.common.arrays import Array, Mask
from tbopt.errors import ProblemError, SolveError
from tbopt.evaluation.constant_controls import constant_controls
from tbopt.fitting import least_squares, uncertainty
from tbopt.fitting.misfit import Misfit
from tbopt.fitting.prediction import FINE, Predictor
from tbopt.problem import Problem
from tbopt.simulation.ode import IntegrationError, integrate
from tbopt.simulation.warnings import clearly_negative
from tbopt.text.suggestions import listing
from tbopt.trajectory import Policy

# Moving estimates onto their bounds may raise the cost by this share, which is the integrator's noise.
_SAME_COST = 1e-8
# How far a tenfold tighter integration may move the fitted values, as a share of the data's size.
_INTEGRATION_ERROR = 1e-5
# Falls of the log-likelihood. The first is none to speak of, and the second is half of chi-square's 95% point
# with one degree of freedom: a fit within it belongs inside the intervals.
_AS_WELL, _NEARLY_AS_WELL = 0.05, 1.92


def why_nowhere(predictor: Predictor, levels: Mapping[str, float]) -> str:
    """Why no trial point gave residuals, as far as the problem's own values show."""
    unknowns, model = predictor.unknowns, predictor.model
    cause = "An observed expression is not a finite number in some row, or is vastly larger than the data."
    try:
        model = model.with_problem(model.problem.with_values(unknowns.named(unknowns.start)))
        constants = constant_controls(model.problem, levels)[0]
        integrate(model, Policy.constant(constants, predictor.grid[-1] or 1.0), resolution=None)
    except (IntegrationError, ProblemError) as error:
        cause = str(error)
    return (
        f"{model.problem.origin}: none of the values tried within the bounds gives a model that can be "
        f"compared with the data, which run to t = {model.problem._when(predictor.grid[-1], 6)}. {cause} "
        "Check the bounds and the time unit."
    )


def onto_bounds(problem: Problem, misfit: Misfit, best: least_squares.Minimum) -> least_squares.Minimum:
    """The search only approaches a bound. Report 0 and not 1e-72, if the problem can take it."""
    unknowns = misfit.unknowns
    # A far scale may be a false one, so the cost has the last word on all that is near by its usual size.
    near = uncertainty.AT_BOUND * unknowns.usual
    below, above = best.estimates - unknowns.lower <= near, unknowns.upper - best.estimates <= near
    for i in np.flatnonzero(uncertainty.at_bounds(unknowns, best.estimates).any(axis=0) | below | above):
        estimates = best.estimates.copy()
        estimates[i] = min(unknowns.lower[i], unknowns.upper[i], key=lambda end: abs(end - estimates[i]))
        try:
            problem.with_values(unknowns.named(estimates))
        except ProblemError:
            continue
        if (cost := misfit.cost(estimates, FINE)) <= best.cost * (1 + _SAME_COST):
            best = replace(best, estimates=estimates, cost=cost)
    return best


def checked_residuals(misfit: Misfit, estimates: Array) -> Array:
    """The residuals, once a second integration at another tolerance has confirmed them."""
    residuals = misfit.residuals(estimates, FINE)
    for tolerance in (FINE / 10, FINE * 10):
        gap = np.linalg.norm(misfit.residuals(estimates, tolerance) - residuals)
        if gap <= _INTEGRATION_ERROR * max(1.0, float(np.linalg.norm(residuals))) < np.inf:
            return residuals
    values = ", ".join(f"{n} = {v:.6g}" for n, v in misfit.unknowns.named(estimates).items())
    if misfit.deadline.ran_out:
        raise SolveError(f"{misfit.deadline.message} Raise --time-limit.")
    raise SolveError(
        f"The model cannot be integrated accurately at the best values found, {values}: it is chaotic or "
        "close to breaking down there. Narrow the bounds, or fit a shorter stretch of the data."
    )


def cut_short(limit: float, work: str, outcome: str) -> str:
    return f"The time limit of {limit:g} s cut the {work} short, so {outcome}. Raise --time-limit."


def warnings_about(misfit: Misfit, best: least_squares.Minimum) -> list[str]:
    warnings = []
    if misfit.deadline.ran_out:
        outcome = (
            "a better fit may have been missed"
            if best.converged
            else "these are only the best values found, and their intervals mean little"
        )
        warnings.append(cut_short(misfit.deadline.limit, "search", outcome))
    elif not best.converged:
        warnings.append(
            "The search did not converge: the sum of squares was still falling when it stopped, so these are "
            "only the best values found. Estimate fewer, or narrow the bounds."
        )
    if misfit.differenced:
        warnings.append(
            "The equations have no exact derivative at the estimates, so finite differences stood in."
        )
    model = misfit.predictor.model
    states = misfit.predictor.path(best.estimates, FINE)[:, : model.nx]
    below = (states[0] >= 0) & clearly_negative(states).any(axis=0)
    return warnings + [
        f"{model.state_names[i]} goes negative in the fitted model. Check its outflows."
        for i in np.flatnonzero(below)
    ]


def rival_warnings(
    misfit: Misfit, best: Array, minima: Sequence[least_squares.Minimum], intervals: Array
) -> list[str]:
    """A fit as likely as the best but far from it, as when two rates can swap. No local measure shows it."""

    def height(estimates: Array) -> float:
        # Perfect fits differ only by the integrator's error.
        return misfit.likeliest(estimates, _INTEGRATION_ERROR)[1]

    def differing(estimates: Array) -> Mask:
        outside = (estimates < intervals[:, 0]) | (estimates > intervals[:, 1])
        return np.asarray(outside & least_squares.apart(misfit.unknowns, best, estimates))

    others = [minimum.estimates for minimum in minima if differing(minimum.estimates).any()]
    if not others:
        return []
    rival = max(others, key=height)
    if not (fall := height(best) - height(rival)) <= _NEARLY_AS_WELL:
        return []
    values = listing(f"{misfit.unknowns.names[i]} = {rival[i]:.6g}" for i in np.flatnonzero(differing(rival)))
    how = "as well" if fall <= _AS_WELL else f"nearly as well: its log-likelihood is only {fall:.2g} lower"
    return [
        f"The data cannot tell this fit apart from another with {values}, which fits {how}. "
        "Narrow the bounds to the one that makes sense."
    ]
