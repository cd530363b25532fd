"""What the controls may do: their bounds, and the periods over which they are held."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from tbopt.common.arrays import SAME_TIME, Array, Indices, Mask
from tbopt.problem import Problem

# As a share of the horizon: the same time as two holds reach it, which differs by rounding alone.
_SAME_EDGE = 1e-13


@dataclass(frozen=True, eq=False)
class Controls:
    """Arrays are (controls,). A control that is off has both bounds at its baseline, and no hold.

    A decision is a control that is held for ever. Those are marked `decided`, and come after the others.
    A `baseline` that depends on time has its value at the start: see `rewrites.status_quo` for the curve.
    `changes` has the largest fall and rise of each control that can move and has a `max_change`.
    `rounding` is the error that the start time leaves in the horizon.
    """

    names: tuple[str, ...]
    lower: Array
    upper: Array
    baseline: Array
    holds: tuple[float | None, ...]
    decided: Mask
    rounding: float
    changes: Mapping[int, tuple[float, float]]

    @classmethod
    def of(cls, problem: Problem) -> "Controls":
        decisions = (replace(decision, hold=math.inf) for decision in problem.decisions.values())
        controls = [*problem.controls.values(), *decisions]
        return cls(
            names=(*problem.controls, *problem.decisions),
            lower=np.array([c.baseline if c.off else c.lower for c in controls], float),
            upper=np.array([c.baseline if c.off else c.upper for c in controls], float),
            baseline=np.array([c.baseline for c in controls], float),
            holds=tuple(None if c.off else c.hold for c in controls),
            decided=np.arange(len(controls)) >= len(problem.controls),
            rounding=problem._time_rounding,
            changes={
                j: (abs(c.max_change[0]), c.max_change[1])
                for j, c in enumerate(controls)
                if c.max_change and np.isfinite(c.max_change).any() and not c.off and c.lower < c.upper
            },
        )

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    @property
    def widths(self) -> Array:
        return self.upper - self.lower

    @property
    def movable(self) -> Mask:
        """Those that equal bounds do not fix."""
        return self.lower < self.upper

    @property
    def held(self) -> Mask:
        return np.array([hold is not None for hold in self.holds], bool)

    @property
    def continuous(self) -> Mask:
        """Those that may change at any time."""
        return self.movable & ~self.held

    @property
    def limited(self) -> Mask:
        """Those among the `changes`."""
        return np.array([j in self.changes for j in range(len(self.names))], bool)

    @property
    def jumpless(self) -> Mask:
        """The continuous ones that are limited in both directions, and so start at their baselines."""
        return self.continuous & [np.inf not in self.changes.get(j, [np.inf]) for j in range(len(self.names))]

    @property
    def rest(self) -> Array:
        """The admissible values nearest to the baseline."""
        return self.clip(self.baseline)

    @property
    def typical(self) -> Array:
        """The middle of each range, or else the value at rest."""
        finite = np.isfinite(self.widths)
        return np.asarray(np.mean([np.where(finite, bound, self.rest) for bound in self.bounds], axis=0))

    def clip(self, values: Array) -> Array:
        return np.clip(values, *self.bounds)

    def hold_edges(self, control: int, horizon: float) -> Array:
        """List the times from 0 to the horizon between which a held control is constant."""
        hold = min(self.holds[control] or horizon, horizon)
        # Without the allowance, 0.3 / 0.1 would give a last period of no length.
        periods = max(1, int(np.ceil((horizon - self.rounding) / hold * (1 - SAME_TIME))))
        return np.append(np.arange(periods) * hold, horizon)

    def period_of(self, control: int, times: Array, horizon: float) -> Indices:
        """Number the hold period in which each time lies."""
        return np.searchsorted(self.hold_edges(control, horizon)[1:-1], times)

    def value_of(self, control: int, times: Array, horizon: float) -> Indices:
        """Number a control's values at some times: one for each period, or else for each time."""
        return self.period_of(control, times, horizon) if self.holds[control] else np.arange(len(times))

    def spans(self, control: int, times: Array) -> Array:
        """Count how many times its `max_change` a control may move to its value at each of some times."""
        return np.ones(len(times)) if self.holds[control] else np.diff(times, prepend=0.0)

    def allowed(self, control: int, spans: Array) -> Array:
        """Give the largest fall and rise (2, spans). Without a limit, a control may jump in no time."""
        return np.array([x * spans if x < np.inf else x + spans for x in self.changes[control]])

    def period_edges(self, horizon: float) -> Array:
        """List 0, the horizon, and every time between at which some held control may change."""
        times = (time for j in range(len(self.names)) for time in self.hold_edges(j, horizon))
        edges = np.unique([0.0, horizon, *times])
        return edges[np.diff(edges, append=np.inf) > _SAME_EDGE * horizon]
