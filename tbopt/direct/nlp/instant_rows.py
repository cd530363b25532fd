"""The rows of the integrals that stand for `at(g, s)`:

    g(X at s, U and the modes after s) - q = 0.

The time s is a break, and so a knot. Only held controls and decisions can be in g.
"""

import numpy as np

from tbopt.checks.instants import slopes_at
from tbopt.common.arrays import Array, Indices
from tbopt.direct.nlp.assembly import Block, Entries
from tbopt.direct.nlp.layout import Layout, Numbering
from tbopt.direct.nlp.mesh import Mesh
from tbopt.direct.nlp.pointwise import at_instants
from tbopt.model import Model
from tbopt.model.hamiltonian import EndGradient
from tbopt.simulation.instants import instant_times


def instant_places(model: Model, mesh: Mesh) -> tuple[Indices, Indices]:
    """The knot of each instant that steers, and that knot's place among the mesh's edges."""
    times = instant_times(model, mesh.horizon)[: len(model.instants.steering), None]
    knots = np.abs(mesh.knots - times).argmin(axis=1)
    return knots, np.abs(mesh.edges - mesh.knots[knots, None]).argmin(axis=1)


def instant_block(model: Model, layout: Layout) -> Block:
    mesh, scales, steering = layout.mesh, layout.scales, model.instants.steering
    function, gather, scatter = at_instants(model, mesh.scheme.logged), Entries(), Entries()
    (knots, edges), inputs = instant_places(model, mesh), Numbering()
    states = np.vstack([layout.initial_columns, layout.states[:, -1]])[edges]
    gather.add(inputs.take(*states.shape), states, np.vstack([layout.initial_units, scales.states])[edges])
    controls = layout.controls[np.minimum(edges, mesh.intervals - 1), 0]
    gather.add(inputs.take(*controls.shape), controls, scales.controls * ~model.controls.continuous)
    gather.add(inputs.take(1), layout.knot_columns[-1], layout.knot_units[-1])
    gather.add(inputs.take(*layout.modes[knots].shape), layout.mode_columns[knots], 1.0)
    scatter.add(layout.integral_rows[steering], np.arange(len(steering)), 1 / scales.integrals[steering])
    return Block(function, 1, gather, scatter)


def costate_jumps(model: Model, mesh: Mesh, states: Array, controls: Array, end: EndGradient) -> Array:
    """(intervals, states): by how much the costates fall at each interval's end, the last being to 0."""
    jumps = np.zeros((mesh.intervals + 1, model.nx))
    jumps[-1] = end.costate
    if len(model.instants.steering):
        edges = instant_places(model, mesh)[1]
        times, horizon = mesh.edges[edges], mesh.horizon
        reached = np.vstack([model.start(controls[0, 0]), states[:, -1]])[edges]
        held = controls[np.minimum(edges, mesh.intervals - 1), 0]
        point = model.at(times, reached, held, horizon, np.minimum(times + model.beside(horizon), horizon))
        np.add.at(jumps, edges, slopes_at(model, point).weighted(model, end.integral_costates).by_state)
    return jumps[1:]
