"""The residuals that the searches make small, and their Jacobian.

For the estimates q, each value y_i, its prediction m_i(q) and the deviance residual d of its likelihood,

    r_i = sqrt(w_i) d(m_i(q), y_i) / size,        cost = sum_i r_i^2.

Where every likelihood is normal, d is m - y and w is the user's weight. Otherwise w is 1, and each series'
dispersion weighs it. `size` is the length of the data in the same units, which makes tolerances relative.
The residuals are (values,) and the Jacobian dr/dq is (values, estimates).
"""

from collections.abc import Sequence

import numpy as np

from tbopt.common.arrays import Array, Mask
from tbopt.common.deadline import Deadline
from tbopt.fitting.inputs import Unknowns
from tbopt.fitting.likelihoods import size_of
from tbopt.fitting.observations import Series
from tbopt.fitting.prediction import FINE, Predictor

# Squares of residuals beyond this would overflow.
_HOPELESS = 1e60
# The search begins as if values scattered by this share of their size, which is usual in surveillance.
_FIRST_SCATTER = 0.3
# A scatter stays above this share, so that a perfect fit can be weighed.
_LEAST_SCATTER = 1e-9


class Misfit:
    """Model minus data, for all series in turn."""

    def __init__(self, predictor: Predictor, series: Sequence[Series], deadline: Deadline) -> None:
        self.predictor, self.series = predictor, series
        self.deadline = deadline
        """When the searches on it stop."""
        self.owners = np.repeat(np.arange(len(series)), [len(each.values) for each in series])
        """Which series each residual belongs to."""
        self.plain = all(each.plain for each in series)
        """Whether this is plain weighted least squares."""
        self.sparse = np.zeros(len(series), bool)
        """The series that have too few values to show their own scatter."""
        self.evaluations = 0
        self.differenced = False
        """Whether the latest Jacobian had to come from finite differences."""
        self._latest: tuple[tuple[bytes, float], list[Array]] | None = None
        first = [s.likelihood.dispersion_at(_FIRST_SCATTER, s.values) for s in series]
        self.weigh([s.weight**-0.5 for s in series] if self.plain else first)

    @property
    def unknowns(self) -> Unknowns:
        return self.predictor.unknowns

    @property
    def lenders(self) -> Mask:
        """The series whose scatter the sparse ones go by: the others, or all if there are no others."""
        return ~self.sparse | self.sparse.all()

    @property
    def weights(self) -> list[float]:
        """By series, w: the user's, unless `dispersions` has scaled it down."""
        pairs = zip(self.series, self.dispersions, strict=True)
        return [held**-2 if self.plain and s.weight == 1 else s.weight for s, held in pairs]

    def weigh(self, dispersions: Sequence[float]) -> None:
        """Hold each series' dispersion at these values. Costs from before are in other units."""
        self.dispersions = list(dispersions)
        lengths = [
            s.values * s.likelihood.precisions(s.values, s.values, dispersion)
            for s, dispersion in zip(self.series, dispersions, strict=True)
        ]
        self.size = float(np.linalg.norm(np.concatenate(lengths))) or 1.0

    def predicted(self, estimates: Array, tolerance: float) -> list[Array]:
        """By series. A Jacobian is asked for where the residuals just were, so the latest is kept."""
        key = (estimates.tobytes(), tolerance)
        if self._latest is None or self._latest[0] != key:
            table = self.predictor.values(estimates, tolerance)
            self._latest = key, [series.predicted(table) for series in self.series]
        return self._latest[1]

    def least_scatters(self, estimates: Array) -> Array:
        """By series, as a share of its size: for a sparse one the pooled scatter of the `lenders`, or else 0.

        Weights say how the series' variances compare. Without them, each scatters in proportion to its size.
        """
        weighted = any(s.weight != 1 for s in self.series)
        units = np.array([s.weight**-0.5 / size_of(s.values) if weighted else 1.0 for s in self.series])
        pairs = zip(self.series, self.predicted(estimates, FINE), strict=True)
        own = np.array([s.likelihood.scatter(m, s.values) for s, m in pairs]) / units
        pooled = np.sqrt(np.average(own**2, weights=np.bincount(self.owners) * self.lenders))
        return np.where(self.sparse, pooled * units, 0.0)

    def likeliest(self, estimates: Array, least: float = _LEAST_SCATTER) -> tuple[list[float], float]:
        """The dispersions of greatest likelihood, with no scatter below `least`, and that log-likelihood."""
        pairs = list(zip(self.series, self.predicted(estimates, FINE), strict=True))
        floors = zip(pairs, np.fmax(self.least_scatters(estimates), least).tolist(), strict=True)
        dispersions = [s.likelihood.dispersion(m, s.values, floor) for (s, m), floor in floors]
        parts = zip(pairs, dispersions, strict=True)
        height = sum(s.likelihood.log_likelihood(m, s.values, own) for (s, m), own in parts)
        return dispersions, height if np.isfinite(height) else -np.inf

    def _parts(self, estimates: Array, tolerance: float) -> list[tuple[Series, Array, float]]:
        return list(zip(self.series, self.predicted(estimates, tolerance), self.dispersions, strict=True))

    def residuals(self, estimates: Array, tolerance: float) -> Array:
        """Infinite where the model cannot be followed, which makes a search step back."""
        self.evaluations += 1
        parts = [s.likelihood.residuals(m, s.values, own) for s, m, own in self._parts(estimates, tolerance)]
        residuals = np.concatenate(parts) / self.size
        return residuals if (np.abs(residuals) < _HOPELESS).all() else np.full(len(residuals), np.inf)

    def cost(self, estimates: Array, tolerance: float) -> float:
        return float(np.sum(self.residuals(estimates, tolerance) ** 2))

    def jacobian(self, estimates: Array, tolerance: float, *, expected: bool = False) -> Array:
        """If `expected`, J'J is Fisher's information, which does not depend on how the data fell."""
        self.evaluations += 1
        table = self.predictor.derivatives(estimates, tolerance)
        blocks = []
        for series, m, own in self._parts(estimates, tolerance):
            factors = series.likelihood.precisions if expected else series.likelihood.slopes
            blocks.append(factors(m, series.values, own)[:, None] * series.changes(table))
        exact = np.vstack(blocks) / self.size
        self.differenced = not np.isfinite(exact).all()
        return self._differences(estimates, tolerance) if self.differenced else exact

    def _differences(self, estimates: Array, tolerance: float) -> Array:
        """For points at which the equations have no derivative, as `sqrt(I)` has none at 0."""
        unknowns, columns = self.unknowns, []
        middle = (estimates, self.residuals(estimates, tolerance))
        # The cube root balances a central difference's own error against the integrator's.
        for i, step in enumerate(np.diag(tolerance ** (1 / 3) * unknowns.sizes(estimates))):
            points = np.clip([estimates - step, estimates + step], unknowns.lower, unknowns.upper)
            sides = [(point, self.residuals(point, tolerance)) for point in points]
            (a, at_a), (b, at_b) = (side if np.isfinite(side[1]).all() else middle for side in sides)
            columns.append((at_b - at_a) / (b[i] - a[i]) if b[i] > a[i] else np.zeros(len(at_a)))
        return np.column_stack(columns)
