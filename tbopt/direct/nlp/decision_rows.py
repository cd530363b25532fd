"""The start rows and the sign rows, through which decisions act away from the collocation points.

    X at 0 - start(decisions) = 0
    g(knot, decisions) >= 0 at both ends of each stretch in which step(g) is 1, and <= 0 where it is 0

At a knot where a step changes, the two sign rows together say g = 0. The step's own knot gets that as one
equality. Where it shares a knot, or lies at an end of the run, both stay, and hold the decision in place for
this mesh. The checks then say whether it should go further, and `direct.guess.improved` takes it across.
"""

import numpy as np

from tbopt.common.arrays import TINY, Array
from tbopt.direct.nlp.assembly import Block, Entries
from tbopt.direct.nlp.layout import Layout, Numbering
from tbopt.direct.nlp.pointwise import at_knot, at_start
from tbopt.model import Model

# A sign row is eased by this share of its size, so that two opposite ones leave the barrier some room.
_SIGN_SLACK = 1e-10


def start_sizes(model: Model, layout: Layout) -> Array:
    """The units of the start rows, which are in people and never in logarithms."""
    sizes = np.where(layout.mesh.scheme.logged, np.abs(model.initial), layout.scales.states[0])
    return sizes[model.decided_states]


def start_block(model: Model, layout: Layout) -> Block:
    function, gather, scatter = at_start(model, layout.mesh.scheme.logged), Entries(), Entries()
    columns = [layout.starts, layout.decisions, layout.knot_columns[-1:]]
    decided = layout.scales.controls[model.controls.decided]
    units = [layout.initial_units[model.decided_states], decided, layout.knot_units[-1:]]
    gather.add(np.arange(function.inputs), np.concatenate(columns), np.concatenate(units))
    scatter.add(layout.start_rows, np.arange(len(layout.start_rows)), 1 / start_sizes(model, layout))
    return Block(function, 1, gather, scatter)


def sign_block(model: Model, layout: Layout) -> Block:
    function, gather, scatter, mesh = at_knot(model), Entries(), Entries(), layout.mesh
    stretches, count = np.arange(len(mesh.knots) - 1)[:, None], len(layout.decisions)
    knots, inputs = stretches + np.arange(2), Numbering().take(len(stretches), 2, function.inputs)
    gather.add(inputs[..., 0], layout.knot_columns[knots], layout.knot_units[knots])
    gather.add(inputs[..., 1 : 1 + count], layout.decisions, layout.scales.controls[model.controls.decided])
    gather.add(inputs[..., 1 + count], layout.knot_columns[-1], layout.knot_units[-1])
    gather.add(inputs[..., 2 + count :], layout.mode_columns[stretches], 1.0)
    point = model.at(mesh.knots[knots], (), mesh.decisions, mesh.horizon)
    point = point._replace(m=np.repeat(layout.modes[:-1], 2, axis=0))
    sizes = np.abs(model.breaks.slopes(point)[0]).max(axis=0)[model.breaks.moving]
    outputs = Numbering().take(len(stretches), 2, function.outputs)
    scatter.add(layout.sign_rows, outputs[..., :-1], 1 / np.where(sizes > TINY, sizes, 1.0))
    return Block(function, knots.size, gather, scatter)


def sign_bounds(model: Model, layout: Layout) -> tuple[Array, Array]:
    """The lower and upper bounds of the sign rows."""
    breaks, events = model.breaks, layout.mesh.events
    on = np.repeat(layout.modes[:-1, None, breaks.discontinuity_modes][..., breaks.moving] > 0, 2, axis=1)
    low, high = np.where(on, -_SIGN_SLACK, -np.inf), np.where(on, np.inf, _SIGN_SLACK)
    for knot in np.flatnonzero(events >= 0):
        step = breaks.moving[: events[knot]].sum()
        low[knot - 1, 1, step], high[knot - 1, 1, step] = 0.0, 0.0
        low[knot, 0, step], high[knot, 0, step] = -np.inf, np.inf
    return low, high
