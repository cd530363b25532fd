"""Pontryagin's conditions under delays, in the terms of `model.memory`.

With the lines' rates (z - w)/tau in H, the conditions on the states and the controls read as they always do,
if each line and its costate are

    w(t) = z(t - tau),        costate(t) = tau * dH/dw + costate, both at t + tau,    or 0 after T - tau.

The second is the advanced term of Göllmann, Kern and Maurer (2009). The checks work out both for themselves,
so the residual is that of the problem as it was written, whatever the method has made of the delays.
"""

import numpy as np

from tbopt.checks.candidate import Candidate
from tbopt.common.arrays import Array, midpoints
from tbopt.model import Model
from tbopt.trajectory import Piecewise
from tbopt.trajectory.nodes import merge, spread


def with_shifted_edges(model: Model, edges: Array) -> Array:
    """Add the times one delay before and after each edge, between which the lines and costates are smooth."""
    shifts = np.append(model.memory.delays, -model.memory.delays)
    return merge(edges, np.add.outer(edges, shifts).ravel(), model.same_break(edges[-1]))


def delayed_values(model: Model, candidate: Candidate, edges: Array, nodes: Array) -> Array:
    """(pieces, nodes, lines): each w, from the candidate's own states and controls."""
    memory, times = model.memory, spread(edges, nodes).ravel()
    values, sources = memory.before(times[:, None] - memory.delays), model.source_values
    for delay in np.unique(memory.delays):
        if (within := times > delay).any():
            then = times[within] - delay
            point = model.at(then, candidate.states(then), candidate.policy(then), edges[-1], within=then)
            values[np.ix_(within, memory.delays == delay)] = sources(*point)[0][:, memory.delays == delay]
    return values.reshape(len(edges) - 1, len(nodes), -1)


def with_advanced_terms(model: Model, edges: Array, nodes: Array, costates: Array, by_state: Array) -> Array:
    """Work out the lines' costates anew. `by_state` is dH/dx under `costates`, in their shape."""
    lines, delays, costates = model.memory.columns, model.memory.delays, costates.copy()
    worth = Piecewise.through(edges, nodes, delays * by_state[:, :, lines] + costates[:, :, lines])
    for delay in np.unique(delays):
        later = worth(spread(edges, nodes) + delay).reshape(*costates.shape[:2], -1)
        later[midpoints(edges) + delay > edges[-1]] = 0.0
        costates[:, :, lines][:, :, delays == delay] = later[:, :, delays == delay]
    return costates
