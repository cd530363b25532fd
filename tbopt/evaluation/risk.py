"""The measures of risk over the objectives of many draws."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tbopt.errors import ProblemError

# With fewer blocks a standard error is itself too uncertain. More would be too short to be evenly spread.
_JACKKNIFE_BLOCKS = 8
_TAIL = r"tail *= *([0-9]*\.?[0-9]+(?:e-?[0-9]+)?)"


@dataclass(frozen=True)
class Risk:
    """A measure of risk: the mean over the worst `share` of the draws (CVaR). 0 is the worst case."""

    share: float

    @classmethod
    def named(cls, text: Any) -> "Risk":
        if isinstance(text, str) and text in ("mean", "worst"):
            return cls(float(text == "mean"))
        match = re.fullmatch(_TAIL, text) if isinstance(text, str) else None
        if match is None or not 0 < float(match[1]) <= 1:
            raise ProblemError(
                'risk must be "mean", "worst" or "tail=SHARE" with a share above 0 and up to 1, not '
                f'{text!r}. "tail=0.1" is the mean of the worst tenth.'
            )
        return cls(float(match[1]))

    @property
    def name(self) -> str:
        return {0.0: "worst", 1.0: "mean"}.get(self.share, f"tail={self.share:g}")

    @property
    def words(self) -> str:
        return {0.0: "worst case", 1.0: "mean"}.get(self.share, f"mean of the worst {100 * self.share:g}%")

    def count(self, draws: int) -> float:
        """How many draws are among the worst. The last of them may count in part."""
        return max(round(self.share * draws, 9), 1.0)

    def of(self, objectives: Sequence[float], sign: float) -> float:
        """The measure of `objectives`, or NaN if any is. `sign` is -1 where they are maximised."""
        count, worst_first = self.count(len(objectives)), -np.sort(-sign * np.array(objectives))
        return float(sign * worst_first @ np.clip(count - np.arange(len(objectives)), 0, 1) / count)

    def error_of_gap(self, first: Sequence[float], second: Sequence[float], sign: float) -> float:
        """The standard error of the difference between two policies' measures in the same draws.

        With the difference d_i when block i of k is left out, it is sqrt((k - 1) var(d)), the jackknife. The
        blocks are of successive draws, since neither a Sobol sequence nor a Markov chain is independent.
        """
        if len(first) < 2:
            return math.nan
        blocks = np.array_split(np.arange(len(first)), min(_JACKKNIFE_BLOCKS, len(first)))
        left_in = [np.delete([first, second], block, axis=1).tolist() for block in blocks]
        gaps = [self.of(rest[0], sign) - self.of(rest[1], sign) for rest in left_in]
        return float(np.sqrt((len(blocks) - 1) * np.var(gaps)))
