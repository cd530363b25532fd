"""Whether two optima of similar problems lie in one basin, judged from sketches that a row can store.

A sketch is an array (steps, controls) of a policy's means over equal shares of its horizon.
"""

import math
from collections.abc import Mapping

import numpy as np

from tbopt.common.arrays import Array
from tbopt.common.deadline import Deadline
from tbopt.errors import ProblemError
from tbopt.model import Model, model_of
from tbopt.model.threads import ONE_AT_A_TIME
from tbopt.problem import Problem
from tbopt.search.grid import STEPS, step_means
from tbopt.search.landscape import Landscape
from tbopt.trajectory import Piecewise, Policy


def sketch_of(policy: Policy) -> Array:
    # Five digits are ample, and keep a saved row short.
    means = step_means(policy, np.linspace(0, 1, STEPS + 1))
    return np.array([[float(f"{value:.5g}") for value in step] for step in means])


class HillValleyTest:
    """The hill-valley test of `search.landscape` on sketches. It builds its model when first asked."""

    def __init__(self) -> None:
        self._model: Model | None = None

    def separates(self, problem: Problem, values: Mapping[str, float], *optima: tuple[Array, float]) -> bool:
        """Whether a ridge parts two sketches, each with its horizon, in `problem` at `values`."""
        try:
            changed = problem.with_values(values)
        except ProblemError:
            return False
        with ONE_AT_A_TIME, np.errstate(all="ignore"):
            model = self._model = self._model.with_problem(changed) if self._model else model_of(changed)
            first, second = (
                Policy(Piecewise(np.linspace(0, end, len(steps) + 1), steps[:, None]), *model.controls.bounds)
                for steps, end in optima
            )
            unhurried = Deadline(math.inf)
            return Landscape(model, unhurried, thorough=False).ridge_between(first, second, unhurried)
