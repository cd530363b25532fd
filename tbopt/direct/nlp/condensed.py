"""The program as IPOPT sees it once the states are eliminated: small, and dense.

With many states and few other variables, IPOPT would spend nearly all its time on one large sparse matrix.
Here it gets the free variables u and the rows g other than the defects. With the Z and the multipliers y of
`elimination`, the objective f, and the Hessian H of the whole program's Lagrangian,

    gradient = Z^T grad f,      Jacobian = (dg/dw) Z,      Hessian = Z^T H Z.

It is the same program, so its solution, with x and y put back, serves wherever that of the whole one does.
The first two are exact. The last is the dearest, and decides only the speed, so it is kept for as long as it
predicts the change of the gradient from one iterate to the next.
"""

from collections.abc import Callable, Sequence
from typing import Any

import casadi
import numpy as np
from scipy.sparse import csc_array, triu

from tbopt.common.arrays import Array
from tbopt.direct.nlp.assembly import Functions
from tbopt.direct.nlp.elimination import EliminationError, Linearisation, Submatrix, intervals_of
from tbopt.direct.nlp.layout import Iterate
from tbopt.direct.nlp.transcription import Transcription
from tbopt.model import call

# The scaled defects and adjoint equations are solved to the first, or to the second if rounding prevents it.
_SOLVED, _NEARLY_SOLVED = 1e-12, 1e-9
# Factors are renewed if a correction leaves more than this share of the residual, and at most so often for
# one point. A step that takes more is too long, and IPOPT shortens it.
_SLOW_CONVERGENCE, _MOST_RENEWALS = 0.5, 6
# The Hessian is renewed if it misses the change of the gradient by this share.
_STALE_HESSIAN = 0.3


class Condensed:
    """The reduced program's `functions`. Call `restricted` before a run of IPOPT, and `expanded` after it."""

    def __init__(self, program: Transcription) -> None:
        whole, count = program.functions, program.states.size
        self._whole, self._count = whole, count
        self._jacobian_pattern = jacobian = _numbered(whole.derivatives["jac_g"].sparsity_out(1))
        by_rows = jacobian.tocsr()
        self._intervals, acting = intervals_of(program, by_rows)
        self._acting, self._free, self._rows = acting, program.variables - count, program.rows - count

        upper = _numbered(whole.derivatives["hess_lag"].sparsity_out(0))
        hessian = (upper + triu(upper, 1).T).tocsr()
        # The dense part of the Hessian has the variables that act on states first.
        not_acting = np.setdiff1d(count + np.flatnonzero(np.diff(hessian.indptr)[count:]), acting)
        self._curved = curved = np.append(acting, not_acting)
        self._of_free = Submatrix(hessian[curved][:, curved])
        self._of_states = [
            (Submatrix(hessian[states][:, states]), Submatrix(hessian[curved][:, states]))
            for states in (interval.states for interval in self._intervals)
        ]

        other_rows = by_rows[count:]
        self._direct, self._rows_by_interval = Submatrix(other_rows[:, count:]), []
        filled = other_rows[:, count:].toarray() > 0
        for interval in self._intervals:
            part = other_rows[:, interval.states]
            rows = np.flatnonzero(np.diff(part.indptr))
            self._rows_by_interval.append((rows, Submatrix(part[rows])))
            filled[np.ix_(rows, acting[: interval.reach] - count)] = True
        self._filled = filled
        self._upper = np.zeros((self._free, self._free), bool)
        self._upper[np.ix_(curved - count, curved - count)] = True
        self._upper = np.triu(self._upper)
        self._callbacks = self._make_callbacks(program.columns - program.variables)
        values, gradient, jacobian, hessian = self._callbacks
        symbols = values.mx_in()
        problem = casadi.Function("nlp", symbols, values.call(symbols), ["x", "p"], ["f", "g"])
        self.functions = Functions(problem, {"grad_f": gradient, "jac_g": jacobian, "hess_lag": hessian})

    def restricted(self, start: Iterate, constants: Array) -> Iterate:
        """The part of `start` that IPOPT sees. All that was known of an earlier run is forgotten."""
        self._constants, self._variables = constants, start.variables.copy()
        self._values: list[Array] | None = None
        self._factors: Linearisation | None = None
        self._nonzeros: Array | None = None
        self._fresh = False
        self._slopes: dict[str, Array] = {}
        self._last: tuple[Array, dict[str, Array], Array] | None = None
        self._multipliers = np.zeros(self._count)
        return Iterate(*(part[self._count :] for part in vars(start).values()))

    def expanded(self, end: Iterate) -> Iterate | None:
        """The whole program's iterate at IPOPT's `end`; None if the states cannot be solved for there."""
        try:
            self._move_to(end.variables)
            multipliers = self._adjoint(1.0, end.row_multipliers)[1]
        except EliminationError:
            return None
        return Iterate(self._variables, multipliers, np.append(np.zeros(self._count), end.bound_multipliers))

    def _move_to(self, free: Array) -> list[Array]:
        """Solve the defect rows for the states. It gives the objective and all rows there."""
        count, before = self._count, self._variables
        if self._values is not None and np.array_equal(free, before[count:]):
            return self._values
        move = np.append(np.zeros(count), free - before[count:])
        factors = self._factors or self._linearised()
        variables = before + factors.completed(move, np.zeros(count))
        variables[count:], worst, renewals = free, np.inf, 0
        while True:
            values = call(self._whole.problem, variables, self._constants)
            worst, earlier = np.abs(values[1][:count]).max(), worst
            slow = not worst < _SLOW_CONVERGENCE * earlier
            if worst < (_NEARLY_SOLVED if slow else _SOLVED):
                break
            if slow:
                if (renewals := renewals + 1) > _MOST_RENEWALS or not np.isfinite(worst):
                    raise EliminationError
                factors = Linearisation(self._intervals, self._jacobian_at(variables))
            variables = variables + factors.completed(np.zeros(len(variables)), values[1])
        self._variables, self._values, self._factors = variables, values, factors
        self._nonzeros, self._fresh, self._slopes = None, False, {}
        return values

    def _jacobian_at(self, variables: Array) -> Array:
        return call(self._whole.derivatives["jac_g"], variables, self._constants)[1]

    def _whole_jacobian(self) -> Array:
        if self._nonzeros is None:
            self._nonzeros = self._jacobian_at(self._variables)
        return self._nonzeros

    def _linearised(self) -> Linearisation:
        """The factors at the present point."""
        if self._factors is None or not self._fresh:
            self._factors = None
            self._factors, self._fresh = Linearisation(self._intervals, self._whole_jacobian()), True
        return self._factors

    def _adjoint(self, weight: float, of_rows: Array) -> tuple[Array, Array]:
        """The gradient by u of weight*f + of_rows . g, and the multipliers of all rows that go with it."""
        pattern, count = self._jacobian_pattern, self._count
        jacobian = csc_array((self._whole_jacobian(), pattern.indices, pattern.indptr), pattern.shape)
        direct = weight * call(self._whole.derivatives["grad_f"], self._variables, self._constants)[1]
        multipliers, worst = np.append(self._multipliers, of_rows), np.inf
        while True:
            gradient = direct + multipliers @ jacobian
            worst, earlier = np.abs(gradient[:count]).max() / (1 + np.abs(multipliers).max()), worst
            slow = not worst < _SLOW_CONVERGENCE * earlier
            if worst < _SOLVED or (slow and self._fresh):
                self._multipliers = np.nan_to_num(multipliers[:count])
                return gradient[count:], multipliers
            factors = self._linearised() if slow or self._factors is None else self._factors
            multipliers[:count] += factors.multipliers(gradient)
            worst = np.inf if slow else worst

    def _objective_and_rows(self, free: Array) -> list[Array]:
        objective, rows = self._move_to(free)
        return [objective, rows[self._count :]]

    def _gradient(self, free: Array) -> list[Array]:
        objective = self._move_to(free)[0]
        if "gradient" not in self._slopes:
            self._slopes["gradient"] = self._adjoint(1.0, np.zeros(self._rows))[0]
        return [objective, self._slopes["gradient"]]

    def _jacobian(self, free: Array) -> list[Array]:
        rows = self._objective_and_rows(free)[1]
        if "jacobian" not in self._slopes:
            nonzeros = self._whole_jacobian()
            jacobian = self._direct(nonzeros).toarray()
            if any(len(reading) for reading, _ in self._rows_by_interval):
                sensitivities = self._linearised().sensitivities(self._acting)
                for (reading, by_states), by_free in zip(self._rows_by_interval, sensitivities, strict=True):
                    columns = self._acting[: by_free.shape[1]] - self._count
                    jacobian[np.ix_(reading, columns)] += by_states(nonzeros) @ by_free
            self._slopes["jacobian"] = jacobian
        return [rows, self._slopes["jacobian"].T[self._filled.T]]

    def _hessian(self, free: Array, weight: Array, of_rows: Array) -> list[Array]:
        """The reduced Hessian's upper triangle. The last one is kept while it passes the secant test."""
        self._gradient(free), self._jacobian(free)
        now, hessian = self._slopes, None
        if self._last is not None:
            last_free, slopes, hessian = self._last
            change = weight * (now["gradient"] - slopes["gradient"])
            change += of_rows @ (now["jacobian"] - slopes["jacobian"])
            miss = np.linalg.norm(change - hessian @ (free - last_free))
            if not miss <= _STALE_HESSIAN * np.linalg.norm(change):
                hessian = None
        if hessian is None:
            hessian = self._exact_hessian(weight.item(), of_rows)
        self._last = free.copy(), now, hessian
        return [hessian.T[self._upper.T]]

    def _exact_hessian(self, weight: float, of_rows: Array) -> Array:
        """Z^T H Z. No entry of H joins the states of two intervals, so it is a sum over the intervals."""
        factors, multipliers = self._linearised(), self._adjoint(weight, of_rows)[1]
        whole_hessian = self._whole.derivatives["hess_lag"]
        (nonzeros,) = call(whole_hessian, self._variables, self._constants, weight, multipliers)
        half = self._of_free(nonzeros).toarray() / 2
        for (pure, mixed), by_free in zip(self._of_states, factors.sensitivities(self._acting), strict=True):
            reach = by_free.shape[1]
            half[:reach, :reach] += by_free.T @ (pure(nonzeros) @ by_free) / 2
            half[:, :reach] += mixed(nonzeros) @ by_free
        hessian = np.zeros((self._free, self._free))
        hessian[np.ix_(self._curved - self._count, self._curved - self._count)] = half + half.T
        return hessian

    def _make_callbacks(self, constants: int) -> tuple["_Callback", ...]:
        """The functions that IPOPT calls. They must be stored, since CasADi does not keep them alive."""
        dense = casadi.Sparsity.dense
        free, fixed, scalar, rows = dense(self._free), dense(constants), dense(1), dense(self._rows)
        return (
            _Callback("values", self._objective_and_rows, [free, fixed], [scalar, rows]),
            _Callback("gradient", self._gradient, [free, fixed], [scalar, free]),
            _Callback("jacobian", self._jacobian, [free, fixed], [rows, _sparsity(self._filled)]),
            _Callback("hessian", self._hessian, [free, fixed, scalar, rows], [_sparsity(self._upper)]),
        )


class _Callback(casadi.Callback):  # type: ignore[misc]
    """A Python function of the nonzeros of all arguments but the second, which has the constants."""

    def __init__(self, name: str, function: Callable[..., list[Array]], *patterns: Sequence[Any]) -> None:
        casadi.Callback.__init__(self)
        self._function, (self._inputs, self._outputs) = function, patterns
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, number: int) -> Any:
        return self._inputs[number]

    def get_sparsity_out(self, number: int) -> Any:
        return self._outputs[number]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        free, _, *rest = (np.zeros(0) if buffer is None else np.frombuffer(buffer) for buffer in arguments)
        try:
            values: Sequence[Array | float] = self._function(free, *rest)
        except EliminationError:
            values = [np.nan] * len(results)
        for result, value in zip(results, values, strict=True):
            if result is not None:
                np.frombuffer(result)[:] = value
        return 0


def _numbered(pattern: Any) -> Any:
    """A CasADi pattern as a SciPy matrix, whose entries are the places of the nonzeros, counted from 1."""
    return csc_array((np.arange(1, pattern.nnz() + 1), pattern.row(), pattern.colind()), pattern.shape)


def _sparsity(filled: np.ndarray) -> Any:
    starts = np.append(0, np.cumsum(filled.sum(axis=0)))
    return casadi.Sparsity(*filled.shape, starts.tolist(), np.nonzero(filled.T)[1].tolist())
