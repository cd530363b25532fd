"""How well the data determine the estimates, from the Jacobian at the best fit.

These are the linearised intervals of nonlinear regression (Seber and Wild 1989), with a noise variance for
each column of the data. The Jacobian J (values, estimates) is scaled to length 1 for each estimate, and cut
to its numerical rank k as U S V'. With J+ = V S^-1 U', n values and the leverages h_i = sum_j U_ij^2,

    variance of a column = sum r_i^2 / sum (1 - h_i)        over its values
    covariance           = J+ diag(variances) J+'           scaled back
    interval             = estimate +- t(n - k) * standard error,  cut off at the bounds.

A sparse column has at least the variance that `Misfit.least_scatters` gives it, with the same allowance for
the estimates as the `pooled` columns. For one column the covariance is the usual s^2 (J'J)^-1. An estimate
with a part in the null space I - V V' is not identifiable, and its error is infinite.

Counts have the variance that their likelihood gives, so the sum of r_i^2 is replaced by what it is expected
to be. For the negative binomial that is the number of values, which widens the interval for an estimated
dispersion just as s^2 does. For Poisson counts the variance is known, and t becomes the normal quantile.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from tbopt.common.arrays import Array, Indices, Mask, finite_or_zero
from tbopt.fitting.inputs import Unknowns
from tbopt.fitting.misfit import Misfit
from tbopt.fitting.prediction import FINE
from tbopt.text.suggestions import listing

CONFIDENCE = 0.95
# Below this share of the largest, a singular value of the Jacobian is the integrator's noise.
_NOISY_SINGULAR_VALUE = 1e-6
# An estimate has no effect where changing it by its whole size moves the fit by this share of the data.
_NO_EFFECT = 1e-9
# An estimate is confounded where the others widen its interval this many times.
_INFLATION = 10.0
# It is named only if its interval reaches this share of it, along with those correlated with it this closely.
_VAGUE, _CORRELATED = 0.5, 0.9
# An entry of the projector on the null space that is larger than this is not noise.
_NULL_NOISE = 1e-6
# With fewer spare values than this, the noise variance is itself a guess.
FEWEST_SPARE = 3
# Within this share of its size from a bound, an estimate lies on it.
AT_BOUND = 1e-5
# An estimate is on a plateau where changing it by its whole size moves each column by less than this share
# of what it misses. That changes the cost by too little to tell the ends of two starts apart.
_PLATEAU = 0.01
# So are estimates that can move together freely, if a column is missed by this share of its size.
_POOR_FIT = 0.5


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The linearised uncertainty of the `estimates`. `errors` are infinite where the data leave one free."""

    estimates: Array
    errors: Array
    correlations: Array
    freedom: int
    confounded: tuple[tuple[str, ...], ...]
    warnings: tuple[str, ...]
    variance_known: bool
    """Whether the variance of every column is known, and not estimated."""
    quantile: float
    covariance: Array
    """Of the directions that the data determine."""
    inverse: Array
    """The pseudo-inverse of J'J. Holding g'q at d from its best raises the cost by d^2 / (g' inverse g)."""
    variances: Array
    """Of each residual."""
    plateau: bool
    """Whether the fit hardly depends on some estimate there, so that a descent stops wherever it is."""
    _norms: Array
    _null_projector: Array
    _idle: Mask

    @property
    def has_variance(self) -> bool:
        """Whether the variance is known, or a value is left over to estimate it from."""
        return self.variance_known or self.freedom > 0

    def error_of(self, gradient: Array) -> float:
        """The standard error of a function of the estimates."""
        scaled = np.where(self._idle, 0.0, gradient / self._norms)
        unseen = scaled @ self._null_projector @ scaled > _NULL_NOISE * (scaled @ scaled)
        if gradient[self._idle].any() or unseen or not self.has_variance:
            return np.inf
        return float(np.sqrt(np.maximum(gradient @ self.covariance @ gradient, 0.0)))


def _decomposed(
    unknowns: Unknowns, estimates: Array, jacobian: Array
) -> tuple[Mask, Array, Array, Array, Array]:
    """The estimates with no effect, the norm of each one's derivatives, and the truncated U, S and V'."""
    norms = np.linalg.norm(jacobian, axis=0)
    idle = norms * np.maximum(unknowns.sizes(estimates), finite_or_zero(unknowns.widths)) < _NO_EFFECT
    norms[idle] = 1.0
    left, singular, right = np.linalg.svd(np.where(idle, 0.0, jacobian / norms), full_matrices=False)
    rank = int(np.sum(singular > _NOISY_SINGULAR_VALUE * singular[0]))
    return idle, norms, left[:, :rank], singular[:rank], right[:rank]


def spare_values(misfit: Misfit, estimates: Array) -> Array:
    """The degrees of freedom that the fit leaves each column of the data."""
    jacobian = misfit.jacobian(estimates, FINE, expected=True)
    return _spare(misfit, _decomposed(misfit.unknowns, estimates, jacobian)[2])


def _spare(misfit: Misfit, left: Array) -> Array:
    return np.bincount(misfit.column_of, 1 - np.sum(left**2, axis=1)).astype(float)


def uncertainty_of(misfit: Misfit, estimates: Array, residuals: Array) -> Uncertainty:
    """The standard errors and correlations of the `estimates`, and warnings on their identifiability."""
    from scipy.special import ndtri, stdtrit

    unknowns, jacobian = misfit.unknowns, misfit.jacobian(estimates, FINE, expected=True)
    names, (points, count) = np.array(unknowns.names), jacobian.shape
    idle, norms, left, singular, right = _decomposed(unknowns, estimates, jacobian)
    # The projection on the directions in which the fit does not change.
    null_projector = np.eye(count) - right.T @ right
    free = np.diag(null_projector) > _NULL_NOISE

    freedom = points - len(singular)
    response = (right.T / singular) @ left.T
    variances = _variances(misfit, estimates, residuals, _spare(misfit, left))
    covariance = (response * variances) @ response.T / np.outer(norms, norms)
    variance_known = not any(column.likelihood.dispersed for column in misfit.columns)
    errors = np.where(free | (freedom == 0 and not variance_known), np.inf, np.sqrt(np.diag(covariance)))
    level = (1 + CONFIDENCE) / 2
    quantile = float(ndtri(level) if variance_known else stdtrit(max(freedom, 1), level))
    reach = errors * quantile
    finite = np.where(np.isfinite(errors) & (errors > 0), errors, np.nan)
    correlations = np.clip(covariance / np.outer(finite, finite), -1, 1)

    exact = _groups(free & ~idle, np.abs(null_projector) > _NULL_NOISE)
    vague = np.isfinite(errors) & (reach > _VAGUE * np.abs(estimates))
    inflated = np.linalg.norm(response, axis=1) > _INFLATION
    links = np.abs(correlations) > _CORRELATED
    seeds = vague & inflated
    nearly = _groups(seeds | links[seeds].any(axis=0), links | np.outer(seeds, seeds))
    warnings = []
    if points < count + FEWEST_SPARE:
        outcome = "a close fit proves nothing" if points <= count else "the intervals are only a rough guide"
        warnings.append(
            f"Too few data: {points} values for {count} estimates, so {outcome}. Estimate fewer, or add data."
        )
    warnings += [
        f"{name} has no effect on what is observed, so it is not identifiable: its estimate is arbitrary."
        for name in names[idle]
    ]
    poor = (misfit.scatters(estimates) > _POOR_FIT).any()
    flat = (_flat(misfit, estimates, residuals, jacobian) | (free & poor)) & ~idle
    if flat.any():
        values = _in_words([f"{names[i]} = {estimates[i]:.6g}" for i in np.flatnonzero(flat)])
        warnings.append(
            f"The search ended on a plateau: the fit hardly changes around {values}, so starts that end "
            "there confirm nothing. Check that the bounds allow the order of magnitude that the model needs."
        )
    warnings += [
        f"The data cannot tell {_in_words(names[group])} apart: other values of them fit just as well, "
        "so these are not identifiable. Fix some, or observe something more."
        for group in exact
    ]
    warnings += [
        f"The data cannot tell {_in_words(names[group])} apart with any precision: a change in one is "
        "nearly made up for by the rest. Fix some, or observe something more."
        for group in nearly
    ]
    loose = np.isfinite(errors) & (reach > np.abs(estimates)) & ~at_bounds(unknowns, estimates).any(axis=0)
    for group in nearly:
        loose[group] = False
    if loose.any():
        warnings.append(
            f"The data say little of {_in_words(names[loose])}: the uncertainty exceeds the estimate."
        )
    confounded = tuple(tuple(names[group].tolist()) for group in exact + nearly)
    return Uncertainty(
        estimates=estimates,
        errors=errors,
        correlations=correlations,
        freedom=freedom,
        confounded=confounded,
        warnings=tuple(warnings),
        variance_known=variance_known,
        quantile=quantile,
        covariance=covariance,
        inverse=response @ response.T / np.outer(norms, norms),
        variances=variances,
        plateau=bool((flat | idle).any()),
        _norms=norms,
        _null_projector=null_projector,
        _idle=idle,
    )


def _flat(misfit: Misfit, estimates: Array, residuals: Array, jacobian: Array) -> Mask:
    """The estimates that lie on a plateau."""
    unknowns, parts = misfit.unknowns, misfit.column_of == np.arange(len(misfit.columns))[:, None]
    # An estimate at 0 has no size of its own, and the problem's value may be a token one.
    reach = np.maximum(unknowns.usual, finite_or_zero(unknowns.widths))
    sizes = np.maximum(np.abs(estimates), np.where(np.isnan(unknowns.far), reach, np.abs(unknowns.far)))
    moves, misses = parts @ (jacobian * sizes) ** 2, parts @ residuals**2
    return np.asarray((moves <= _PLATEAU**2 * misses[:, None]).all(axis=0))


def _variances(misfit: Misfit, estimates: Array, residuals: Array, spare: Array) -> Array:
    """Each residual's variance: its column's sum of squares over the freedom that the fit leaves it."""
    unit, pooled, variances = misfit.size**-2, misfit.pooled, []
    allowance = np.bincount(misfit.column_of)[pooled].sum() / max(spare[pooled].sum(), 1.0)
    for i, (column, least) in enumerate(zip(misfit.columns, misfit.least_scatters(estimates), strict=True)):
        likelihood, part = column.likelihood, residuals[misfit.column_of == i]
        squares = len(part) * unit if likelihood.whole else part @ part
        ratio = misfit.sparse[i]
        if not likelihood.whole:
            ratio = likelihood.dispersion_at(least, column.values) / misfit.dispersions[i]
        estimated = max(squares / max(spare[i], 1.0), allowance * ratio**2 * unit)
        variances.append(estimated if likelihood.dispersed else unit)
    return np.array(variances)[misfit.column_of]


def _groups(members: Mask, links: Mask) -> list[Indices]:
    """The sets of two or more `members` that `links` connect."""
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(links & np.outer(members, members), directed=False)
    return [group for label in range(count) if len(group := np.flatnonzero(labels == label)) > 1]


def _in_words(names: Iterable[str]) -> str:
    *others, last = map(str, names)
    return f"{', '.join(others)} and {last}" if others else last


def at_bounds(unknowns: Unknowns, estimates: Array) -> Mask:
    """(2, estimates): which lie at their lower bound, and which at their upper."""
    near = AT_BOUND * np.minimum(unknowns.sizes(estimates), unknowns.widths)
    return np.array([estimates - unknowns.lower <= near, unknowns.upper - estimates <= near])


def bound_warnings(unknowns: Unknowns, estimates: Array) -> list[str]:
    lower, upper = at_bounds(unknowns, estimates)
    places = [f"{unknowns.names[i]} (lower, {unknowns.lower[i]:g})" for i in np.flatnonzero(lower)]
    places += [f"{unknowns.names[i]} (upper, {unknowns.upper[i]:g})" for i in np.flatnonzero(upper)]
    if not places:
        return []
    return [
        f"At a bound: {listing(places)}. There the bound sets the estimate, not the data, and the intervals "
        "are only a rough guide. Widen the bounds if values beyond them make sense."
    ]
