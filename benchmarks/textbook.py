"""The forward-backward sweep of Lenhart and Workman (2007), as a careful user writes it with NumPy."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks.equations import PlainModel

MOST_SWEEPS = 200


@dataclass(frozen=True)
class SweepSettings:
    """`stop` bounds the relative change of every state, costate and control from one sweep to the next."""

    steps: int
    stop: float
    relaxation: float = 0.5

    def __str__(self) -> str:
        return f"{self.steps} steps, stop {self.stop:g}, relaxation {self.relaxation:g}"


def solve(model: PlainModel, settings: SweepSettings) -> float:
    """The objective, or NaN if the sweep does not settle."""
    controls = settled(model, settings)
    return math.nan if controls is None else objective(model, controls)


def settled(model: PlainModel, settings: SweepSettings) -> np.ndarray | None:
    history = sweeps(model, settings.steps, settings.relaxation)
    return next((controls for change, controls in history if change <= settings.stop), None)


def cost_of_policy(model: PlainModel, u: np.ndarray) -> float:
    """What the controls really cost: on steps eight times as fine, RK4's own error no longer counts."""
    coarse, fine = np.linspace(0, 1, len(u)), np.linspace(0, 1, 8 * (len(u) - 1) + 1)
    return objective(model, np.transpose([np.interp(fine, coarse, column) for column in u.T]))


def sweeps(model: PlainModel, steps: int, relaxation: float) -> Iterator[tuple[float, np.ndarray]]:
    """The largest relative change in each sweep, and the controls after it. Ends early on overflow."""
    h = model.horizon / steps
    u = np.tile(np.clip(0.0, model.lower, model.upper), (steps + 1, 1))
    old = np.zeros((steps + 1, 2 * len(model.initial) + len(model.lower)))
    for _ in range(MOST_SWEEPS):
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                x = _forward(model, u, h)
                p = _backward(model, x, u, h)
                u = relaxation * np.transpose(model.laws(p.T, x.T)) + (1 - relaxation) * u
                new = np.hstack([x, p, u])
                change = np.max(np.abs(new - old).sum(axis=0) / np.maximum(np.abs(new).sum(axis=0), 1e-300))
        except ArithmeticError:
            return
        yield float(change), u
        old = new


def objective(model: PlainModel, u: np.ndarray) -> float:
    """The cost of the controls joined by straight lines, carried through RK4 as one more state."""
    f, h = model.dynamics_and_cost, model.horizon / (len(u) - 1)
    nodes, middles = u.tolist(), ((u[:-1] + u[1:]) / 2).tolist()
    y = np.append(model.initial, 0.0)
    for i, middle in enumerate(middles):
        k1 = np.array(f(y.tolist()[:-1], nodes[i]))
        k2 = np.array(f((y + h / 2 * k1).tolist()[:-1], middle))
        k3 = np.array(f((y + h / 2 * k2).tolist()[:-1], middle))
        k4 = np.array(f((y + h * k3).tolist()[:-1], nodes[i + 1]))
        y = y + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return float(y[-1])


# The equations are handed lists, because arithmetic on Python's floats is faster than on NumPy's scalars.
def _forward(model: PlainModel, u: np.ndarray, h: float) -> np.ndarray:
    f, nodes, middles = model.dynamics, u.tolist(), ((u[:-1] + u[1:]) / 2).tolist()
    x = np.empty((len(u), len(model.initial)))
    x[0] = y = model.initial
    for i, middle in enumerate(middles):
        k1 = np.array(f(y.tolist(), nodes[i]))
        k2 = np.array(f((y + h / 2 * k1).tolist(), middle))
        k3 = np.array(f((y + h / 2 * k2).tolist(), middle))
        k4 = np.array(f((y + h * k3).tolist(), nodes[i + 1]))
        x[i + 1] = y = y + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return x


def _backward(model: PlainModel, x: np.ndarray, u: np.ndarray, h: float) -> np.ndarray:
    g, x_nodes, u_nodes = model.adjoints, x.tolist(), u.tolist()
    x_middles, u_middles = ((x[:-1] + x[1:]) / 2).tolist(), ((u[:-1] + u[1:]) / 2).tolist()
    p = np.zeros_like(x)
    y = p[-1]
    for i in reversed(range(len(x) - 1)):
        k1 = np.array(g(y.tolist(), x_nodes[i + 1], u_nodes[i + 1]))
        k2 = np.array(g((y - h / 2 * k1).tolist(), x_middles[i], u_middles[i]))
        k3 = np.array(g((y - h / 2 * k2).tolist(), x_middles[i], u_middles[i]))
        k4 = np.array(g((y - h * k3).tolist(), x_nodes[i], u_nodes[i]))
        p[i] = y = y - h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return p
