"""The problem's named outputs, worked out from a run."""

import numpy as np

from tbopt.common.arrays import Array
from tbopt.model import Batch, Model
from tbopt.simulation.ode import Run


def outputs_of(model: Model, run: Run) -> dict[str, float]:
    """Each output's value; NaN where its formula has none, as in 0/0."""
    if not model.outputs.names:
        return {}
    horizon = run.policy.horizon
    inputs = [*model.point, model.outputs.integrals, model.outputs.peaks]
    formulas = model.cached("outputs", lambda: Batch("outputs", inputs, [model.outputs.formulas]))
    ending = model.at_end(run.final, run.policy(horizon), horizon)
    values = formulas(*ending, run.output_integrals, peaks_of(model, run)[0])[0][0]
    return dict(zip(model.outputs.names, values.tolist(), strict=True))


def peaks_of(model: Model, run: Run) -> tuple[Array, Array]:
    """The largest value of each of the model's `peaked` expressions, and when it is reached."""
    if not model.outputs.peaked.numel():
        return np.zeros(0), np.zeros(0)
    return run.highest(model, model.batch("peaked", lambda: [model.outputs.peaked]))
