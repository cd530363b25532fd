"""Formulas over each stretch of a run: `integral`, `peak` and `final` as if that stretch were the whole run.

The run's states are polynomials in pieces, and its breaks are among their edges. Gauss's rule is applied to
each piece and to its halves. Where the two differ, as at a kink, each half is treated likewise.

Results are (stretches, formulas). Time counts from the start of the run.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import casadi
import numpy as np

from tbopt.common.arrays import Array, Indices, finite_or_zero, midpoints
from tbopt.expressions.functions import FUNCTIONS
from tbopt.expressions.printing import expression_of
from tbopt.expressions.tree import Algebra, Call, Expression, Name, Node, children, evaluate
from tbopt.model import Model
from tbopt.model.breaks import snapped
from tbopt.simulation.ode import Run
from tbopt.trajectory.nodes import gauss
from tbopt.trajectory.piecewise import Sampler, piece_maxima

# Exact for the square of a run's polynomial of degree 6.
_NODES = 7
# A piece's error, as a share of the integral of |integrand| over its stretch. The states are good to 1e-7.
_SETTLED = 1e-9
# An error above this share after so many halvings is that of a pole, and not of a kink or a root.
_DIVERGENT, _MOST_HALVINGS = 1e-3, 24
# Only rounding is rough everywhere, as in a difference that should be 0, and halving would not end.
_MOST_PIECES_ADDED = 2_000
_ALGEBRA = Algebra(np.float64, {name: row.on_arrays(np) for name, row in FUNCTIONS.items()}, math.pi)


class Stretches:
    """Evaluates some formulas for a whole run, in runs of any model that resolves what is `watched`."""

    def __init__(self, formulas: Sequence[Node]) -> None:
        self._formulas = formulas
        leaves = list(dict.fromkeys(leaf for formula in formulas for leaf in _leaves(formula)))
        # A name outside any call is a constant, and so the same as its final value.
        calls = [leaf if isinstance(leaf, Call) else Call("final", (leaf,)) for leaf in leaves]
        self._keys = [leaf.name if isinstance(leaf, Name) else leaf for leaf in leaves]
        self._functions = np.array([call.function for call in calls], str)
        self.watched = [expression_of(call.arguments[0]) for call in calls]

    def __call__(self, model: Model, run: Run, edges: Array) -> Array:
        """The formulas between each two `edges`, with NaN where one has no finite value."""
        inner = snapped(edges[1:-1], run.states.edges, model.same_break(edges[-1]))
        edges = np.concatenate([run.states.edges[:1], inner, run.states.edges[-1:]])
        cuts = np.union1d(edges, run.states.edges)
        homes, firsts = run.states.piece_of(midpoints(cuts)), cuts.searchsorted(edges)
        along = sampler_of(model, run, self.watched)
        values = np.empty((len(edges) - 1, len(self._keys)))
        with np.errstate(all="ignore"):
            for function in set(self._functions):
                own = self._functions == function

                def sample(pieces: Indices, times: Array, own: Any = own) -> Array:
                    return along(homes[pieces], times)[:, :, own]

                if function == "integral":
                    values[:, own] = _integrals(sample, cuts, firsts)
                elif function == "peak":
                    values[:, own] = np.maximum.reduceat(piece_maxima(sample, cuts)[0], firsts[:-1])
                else:
                    values[:, own] = sample(firsts[1:] - 1, edges[1:, None])[:, 0]
            known: dict[Any, Array] = dict(zip(self._keys, values.T, strict=True))
            table = np.empty((len(values), len(self._formulas)))
            for column, formula in enumerate(self._formulas):
                table[:, column] = evaluate(formula, known, _ALGEBRA, known.__getitem__)
        return np.where(np.isfinite(table), table, np.nan)


def watching(formulas: Iterable[Expression]) -> dict[str, Expression]:
    """Outputs that make a model's runs stop at the breaks and pulses of pointwise formulas.

    A peak is not integrated with the states, so a formula that has no value somewhere spoils no run.
    """
    return {f"watched {i}": expression_of(Call("peak", (x.tree,))) for i, x in enumerate(formulas)}


def sampler_of(model: Model, run: Run, watched: Sequence[Expression]) -> Sampler:
    """The values of the formulas that the model was made for `watching`."""

    return run.sampler(model, model.batch("watched", lambda: [casadi.densify(model.expressions(watched))]))


def _leaves(node: Node) -> list[Node]:
    """The calls of `integral`, `peak` and `final` in a formula, and the names outside them."""
    if isinstance(node, Name) or (isinstance(node, Call) and node.function not in FUNCTIONS):
        return [node]
    return [leaf for child in children(node) for leaf in _leaves(child)]


def _integrals(sample: Sampler, cuts: Array, firsts: Indices) -> Array:
    """The integrals over stretches of the pieces between `cuts`. Each starts at its entry of `firsts`."""
    nodes, weights = gauss(_NODES)

    def rule(pieces: Indices, low: Array, width: Array) -> Array:
        return np.asarray(width[:, None] * (weights @ sample(pieces, low[:, None] + np.outer(width, nodes))))

    stretch = np.repeat(np.arange(len(firsts) - 1), np.diff(firsts))
    pieces, low, width = np.arange(len(stretch)), cuts[:-1], np.diff(cuts)
    wholes = rule(pieces, low, width)
    sizes = np.add.reduceat(np.abs(finite_or_zero(wholes)), firsts[:-1])
    totals = np.zeros_like(sizes)
    for halvings in range(1, _MOST_HALVINGS + 1):
        pieces, width = np.repeat(pieces, 2), np.repeat(width / 2, 2)
        low = np.column_stack([low, low + width[::2]]).ravel()
        halves, own = rule(pieces, low, width), stretch[pieces]
        errors = np.repeat(np.abs(halves[::2] + halves[1::2] - wholes), 2, axis=0)
        rough = np.asarray((errors > _SETTLED * sizes[own]).any(axis=1))
        if halvings == _MOST_HALVINGS or rough.sum() > len(stretch) + _MOST_PIECES_ADDED:
            halves[errors > _DIVERGENT * sizes[own]] = np.nan
            rough = np.zeros(len(pieces), bool)
        np.add.at(totals, own[~rough], halves[~rough])
        if not rough.any():
            break
        pieces, low, width, wholes = pieces[rough], low[rough], width[rough], halves[rough]
    return totals
