"""The values that `at(x, time)` stands for, which are read off a run and not integrated.

Each has a symbol among the model's integrals, whose integrand is 0. Whoever runs the model puts the value of
x in the place of that integral. It is the value just after the time, so a held control has that of the period
which begins there. At the horizon it is that of `final`.
"""

from dataclasses import dataclass
from typing import Any

from tbopt.common.arrays import Indices


@dataclass(frozen=True, eq=False)
class Instants:
    """Arrays and columns are (instants,).

    Attributes:
        rows: Their places in `Model.all_integrands`.
        formulas: Each x, in the symbols of the model's `point`.
        times: How long after the start each is taken, in the parameters and the horizon.
    """

    rows: Indices
    formulas: Any
    times: Any

    def __len__(self) -> int:
        return len(self.rows)
