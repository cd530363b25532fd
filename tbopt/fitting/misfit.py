"""The residuals that the searches make small, and their Jacobian.

For the estimates q, each value y_i, its prediction m_i(q) and the deviance residual d of its likelihood,

    r_i = sqrt(w_i) d(m_i(q), y_i) / size,        cost = sum_i r_i^2.

Where every likelihood is normal, d is m - y and w is the user's weight. Otherwise w is 1, and each column's
dispersion weighs it. `size` is the length of the data in the same units, which makes tolerances relative.
The residuals are (values,) and the Jacobian dr/dq is (values, estimates).
"""

from collections.abc import Sequence

import numpy as np

from tbopt.common.arrays import Array, Mask
from tbopt.common.deadline import Deadline
from tbopt.fitting.inputs import Unknowns
from tbopt.fitting.likelihoods import size_of
from tbopt.fitting.observations import ObservedColumn
from tbopt.fitting.prediction import FINE, Predictor

# Squares of residuals beyond this would overflow.
_LARGEST_RESIDUAL = 1e60
# The search begins as if values scattered by this share of their size, which is usual in surveillance.
_FIRST_SCATTER = 0.3
# A scatter stays above this share, so that a perfect fit can be weighed.
_LEAST_SCATTER = 1e-9


class Misfit:
    """Model minus data, for all columns in turn. The searches on it stop at its `deadline`.

    `column_of` says which column each residual belongs to. The `sparse` columns have too few values to show
    their own scatter. If all are `normal`, this is plain weighted least squares.
    """

    def __init__(self, predictor: Predictor, columns: Sequence[ObservedColumn], deadline: Deadline) -> None:
        self.predictor, self.columns, self.deadline = predictor, columns, deadline
        self.column_of = np.repeat(np.arange(len(columns)), [len(column.values) for column in columns])
        self.normal = all(column.normal for column in columns)
        self.sparse = np.zeros(len(columns), bool)
        self.evaluations = 0
        self.differenced = False
        """Whether the latest Jacobian had to come from finite differences."""
        self._latest: tuple[tuple[bytes, float], list[tuple[ObservedColumn, Array]]] | None = None
        first = [column.likelihood.dispersion_at(_FIRST_SCATTER, column.values) for column in columns]
        self.weigh([column.weight**-0.5 for column in columns] if self.normal else first)

    @property
    def unknowns(self) -> Unknowns:
        return self.predictor.unknowns

    @property
    def pooled(self) -> Mask:
        """The columns whose scatter the sparse ones go by: the others, or all if there are no others."""
        return ~self.sparse | self.sparse.all()

    @property
    def weighted(self) -> bool:
        """Whether the user has given weights."""
        return any(column.weight != 1 for column in self.columns)

    @property
    def weights(self) -> list[float]:
        """Each column's w: the user's, unless `dispersions` has scaled it down."""
        pairs = zip(self.columns, self.dispersions, strict=True)
        return [held**-2 if self.normal and column.weight == 1 else column.weight for column, held in pairs]

    def weigh(self, dispersions: Sequence[float]) -> None:
        """Hold each column's dispersion at these values. Costs from before are in other units."""
        self.dispersions = list(dispersions)
        lengths = [
            column.values * column.likelihood.precisions(column.values, column.values, dispersion)
            for column, dispersion in zip(self.columns, dispersions, strict=True)
        ]
        self.size = float(np.linalg.norm(np.concatenate(lengths))) or 1.0

    def predicted(self, estimates: Array, tolerance: float) -> list[tuple[ObservedColumn, Array]]:
        """Each column with its predictions m. The latest are kept for the Jacobian that usually follows."""
        key = (estimates.tobytes(), tolerance)
        if self._latest is None or self._latest[0] != key:
            table = self.predictor.values(estimates, tolerance)
            self._latest = key, [(column, column.predicted(table)) for column in self.columns]
        return self._latest[1]

    def scatters(self, estimates: Array) -> Array:
        """How far each column lies from the model, as a share of its size."""
        pairs = self.predicted(estimates, FINE)
        return np.array([column.likelihood.scatter(m, column.values) for column, m in pairs])

    def least_scatters(self, estimates: Array) -> Array:
        """The floor on each column's scatter: that of the `pooled` columns for a sparse one, or else 0.

        Weights say how the columns' variances compare. Without them, each scatters in proportion to its size.
        """
        by_weight = np.array([column.weight**-0.5 / size_of(column.values) for column in self.columns])
        units = by_weight if self.weighted else 1.0
        squares = (self.scatters(estimates) / units) ** 2
        scatter = np.sqrt(np.average(squares, weights=np.bincount(self.column_of) * self.pooled))
        return np.where(self.sparse, scatter * units, 0.0)

    def likeliest(self, estimates: Array, least: float = _LEAST_SCATTER) -> tuple[list[float], float]:
        """The dispersions of greatest likelihood, with no scatter below `least`, and that log-likelihood."""
        floors, dispersions, terms = np.fmax(self.least_scatters(estimates), least).tolist(), [], []
        for (column, m), floor in zip(self.predicted(estimates, FINE), floors, strict=True):
            dispersions.append(column.likelihood.dispersion(m, column.values, floor))
            terms.append(column.likelihood.log_likelihood(m, column.values, dispersions[-1]))
        return dispersions, sum(terms) if np.isfinite(sum(terms)) else -np.inf

    def residuals(self, estimates: Array, tolerance: float) -> Array:
        """The residuals r. They are infinite where the model cannot be followed, so a search steps back."""
        self.evaluations += 1
        pairs = zip(self.predicted(estimates, tolerance), self.dispersions, strict=True)
        parts = [column.likelihood.residuals(m, column.values, held) for (column, m), held in pairs]
        residuals = np.concatenate(parts) / self.size
        return residuals if (np.abs(residuals) < _LARGEST_RESIDUAL).all() else np.full(len(residuals), np.inf)

    def cost(self, estimates: Array, tolerance: float) -> float:
        return float(np.sum(self.residuals(estimates, tolerance) ** 2))

    def jacobian(self, estimates: Array, tolerance: float, *, expected: bool = False) -> Array:
        """The Jacobian dr/dq. If `expected`, J'J is Fisher's information, whichever way the data fell."""
        self.evaluations += 1
        table = self.predictor.derivatives(estimates, tolerance)
        blocks = []
        for (column, m), held in zip(self.predicted(estimates, tolerance), self.dispersions, strict=True):
            factors = column.likelihood.precisions if expected else column.likelihood.slopes
            blocks.append(factors(m, column.values, held)[:, None] * column.changes(table))
        exact = np.vstack(blocks) / self.size
        self.differenced = not np.isfinite(exact).all()
        return self._differences(estimates, tolerance) if self.differenced else exact

    def _differences(self, estimates: Array, tolerance: float) -> Array:
        """The Jacobian by central differences, where the equations have none, as with `sqrt(I)` at 0."""
        unknowns, columns = self.unknowns, []
        middle = (estimates, self.residuals(estimates, tolerance))
        # The cube root balances a central difference's own error against the integrator's.
        for i, step in enumerate(np.diag(tolerance ** (1 / 3) * unknowns.sizes(estimates))):
            points = np.clip([estimates - step, estimates + step], unknowns.lower, unknowns.upper)
            sides = [(point, self.residuals(point, tolerance)) for point in points]
            (a, at_a), (b, at_b) = (side if np.isfinite(side[1]).all() else middle for side in sides)
            columns.append((at_b - at_a) / (b[i] - a[i]) if b[i] > a[i] else np.zeros(len(at_a)))
        return np.column_stack(columns)
