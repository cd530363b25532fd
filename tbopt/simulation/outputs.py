"""What is reported of a run: its named outputs, and its time course.

The time course is a table of values, dense enough to be joined with straight lines. A chord of length h
misses a curve y by about h^2 |y''| / 8. The second difference d of y over quarters of a piece is h^2 y'' /
16, so the piece's chord misses by 2 |d|, and each of n equal parts by 2 |d| / n^2. A piece is cut into

    n = sqrt(2 |d| / (size of y * _CHORD_ERROR))

parts, for the worst of the states, the controls and the running cost.
"""

from dataclasses import dataclass

import numpy as np

from tbopt.common.arrays import TINY, Array, finite_or_zero
from tbopt.model import Batch, Model
from tbopt.simulation.ode import Run
from tbopt.trajectory.nodes import merge, subdivide

# Invisible in a figure, and small enough for the trapezoidal rule to give the objective to four digits.
_CHORD_ERROR = 2e-5
# The fewest segments in all keep a plain curve's table useful, and the most in a piece bound its size.
_FEWEST_SEGMENTS, _MOST_PARTS = 200, 500
# The running cost's error is relative to the objective, but where that cancels, to this share of its mean.
_CANCELLED_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class TimeCourse:
    """A run's reported values (times, columns). A time comes twice where a control jumps: before, after.

    The times are the user's, and the controls are without the decisions.
    """

    time: Array
    states: Array
    controls: Array


def time_course_of(model: Model, run: Run) -> TimeCourse:
    """Tabulate `run` so densely that its chords are good to `_CHORD_ERROR`."""
    edges, policy = run.states.edges, run.policy
    nodes = np.linspace(0, 1, 5)
    states, controls = run.states.on(edges, nodes), policy.on(edges, nodes)
    running = model.costs(*run.on(model, edges, nodes))[0].reshape(-1, len(nodes), 1)

    curves = finite_or_zero(np.concatenate([states, controls, running], axis=2))
    sizes = np.abs(curves).max(axis=(0, 1))
    mean_running = np.diff(edges) @ np.abs(curves[:, :, -1]).mean(axis=1) / policy.horizon
    sizes[-1] = max(min(mean_running, abs(run.objective) / policy.horizon), _CANCELLED_SHARE * mean_running)
    chord_errors = 2 * np.abs(np.diff(curves, 2, axis=1)).max(axis=1) / (sizes + TINY)
    needed = np.sqrt(chord_errors.max(axis=1) / _CHORD_ERROR)
    fewest = np.diff(edges) / policy.horizon * _FEWEST_SEGMENTS
    grid = subdivide(edges, np.clip(np.ceil(np.maximum(needed, fewest)), 1, _MOST_PARTS))

    # Times that differ by rounding would be one once the start is added, and pass for a jump.
    jumps = policy.jumps()
    grid = merge(np.concatenate([[0.0], jumps, [policy.horizon]]), grid, model.problem._time_rounding)
    order = np.argsort(np.concatenate([jumps, grid]), kind="stable")
    time = np.concatenate([jumps, grid])[order]
    # The piece after an edge may be far larger, and its rounding would swamp a tiny state.
    states = run.states(time, from_left=True)
    states[0], states[-1] = model.start(policy.decisions), run.final
    controls = np.vstack([policy(jumps, from_left=True), policy(grid)])[order, : len(model.problem.controls)]
    time = time + model.problem.start_time
    time[-1] = final_time(model, run.policy.horizon)
    return TimeCourse(time, states[:, : len(model.problem.states)], controls)


def final_time(model: Model, duration: float) -> float:
    """The user's time at the end of a run. Adding the start could miss their horizon by rounding."""
    ends = dict(zip(model.durations, model.problem.horizon_bounds, strict=True))
    return ends.get(duration, model.problem.start_time + duration)


def outputs_of(model: Model, run: Run) -> dict[str, float]:
    """Each output's value; NaN where its formula has none, as in 0/0."""
    if not model.outputs.names:
        return {}
    outputs, horizon = model.outputs, run.policy.horizon
    ending = model.at_end(run.final, run.policy(horizon), horizon)
    values = output_formulas(model)(*ending, run.output_integrals, peaks_of(model, run)[0])[0][0]
    return dict(zip(outputs.names, values.tolist(), strict=True))


def output_formulas(model: Model) -> Batch:
    """The outputs, as a function of the point `at_end`, of their integrals and of their peaks."""
    outputs = model.outputs
    return model.batch("outputs", lambda: [outputs.formulas], outputs.integrals, outputs.peaks)


def peaks_of(model: Model, run: Run) -> tuple[Array, Array]:
    """The largest value of each of the model's `peaked` expressions, and when it is reached."""
    if not model.outputs.peaked.numel():
        return np.zeros(0), np.zeros(0)
    return run.highest(model, model.batch("peaked", lambda: [model.outputs.peaked]))
