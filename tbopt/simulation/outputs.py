"""The problem's named outputs, worked out from a run."""

import numpy as np

from tbopt.model import Array, Batch, Model
from tbopt.simulation.ode import Run
from tbopt.trajectory.nodes import spread


def outputs_of(model: Model, run: Run) -> dict[str, float]:
    """Each output's value; NaN where its formula has none, as in 0/0."""
    if not model.output_names:
        return {}
    horizon = run.policy.horizon
    formulas = model.cached(
        "outputs",
        lambda: Batch("outputs", [*model.point, model.output_integrals, model.output_peaks], [model.outputs]),
    )
    ending = (horizon, run.final, run.policy(horizon), model.parameters, horizon)
    values = formulas(*ending, run.output_integrals, peaks_of(model, run)[0])[0][0]
    return dict(zip(model.output_names, values.tolist(), strict=True))


def peaks_of(model: Model, run: Run) -> tuple[Array, Array]:
    """The largest value of each of the model's `peaked` expressions, and when it is reached."""
    count = model.peaked.numel()
    peaks, when = np.empty(count), np.empty(count)
    if not count:
        return peaks, when
    function = model.batch("peaked", lambda: [model.peaked])

    def sample(edges: Array, nodes: Array) -> tuple[Array, Array]:
        times = spread(edges, nodes).ravel()
        states, controls = run.states.on(edges, nodes), run.policy.on(edges, nodes)
        return times, function(times, states, controls, model.parameters, run.policy.horizon)[0]

    edges = run.states.edges
    coarse = sample(edges, np.linspace(0, 1, 17))[1]
    for i in range(count):
        piece = int(np.argmax(coarse[:, i])) // 17
        times, values = sample(edges[max(piece - 1, 0) : piece + 3], np.linspace(0, 1, 1001))
        best = np.argmax(values[:, i])
        peaks[i], when[i] = values[best, i], times[best]
    return peaks, when
