"""The values that `at(x, time)` stands for, which are read off a run and not integrated.

Each has a symbol among the model's integrals, whose integrand is 0. Whoever runs the model puts the value of
x in the place of that integral. It is the value just after the time, so a held control has that of the period
which begins there. At the horizon it is that of `final`.

No rewrite can serve. A state's value is its final one less an integral of its rate, but that difference
loses the digits of a milestone after which the epidemic returns, and collocation then fails.
"""

from dataclasses import dataclass
from typing import Any

import casadi

from tbopt.common.arrays import Indices
from tbopt.model.point import Point


@dataclass(frozen=True, eq=False)
class Instants:
    """Arrays and columns are (instants,). Those that steer a solve come first, and the outputs' after them.

    Attributes:
        rows: Their places in `Model.all_integrands`.
        steering: The places in q of those that steer.
        formulas: Each x, in the symbols of the model's `point`.
        times: How long after the start each is taken, in the parameters and the horizon.
    """

    rows: Indices
    steering: Indices
    formulas: Any
    times: Any

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def steering_formulas(self) -> Any:
        return self.formulas[: len(self.steering), :]

    def apart(self, point: Point) -> tuple[Point, Any]:
        """Write those that steer each in symbols of its own, since one may have no value at another's time.

        The point that is returned has their times, and a column of states, controls and modes for each.
        """
        count, shared = len(self.steering), (point.x, point.u, point.m)
        x, u, m = (casadi.SX.sym("own", symbols.numel(), count) for symbols in shared)
        values = [
            casadi.substitute(
                [self.formulas[k]], [point.t, *shared], [self.times[k], x[:, k], u[:, k], m[:, k]]
            )
            for k in range(count)
        ]
        return point._replace(t=self.times[:count], x=x, u=u, m=m), casadi.vcat(
            [value for (value,) in values]
        )
