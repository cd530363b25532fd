"""Solving for the points of the curve: its two ends, and the budgets between them.

With the cost C as a constraint, the least burden is B(b) = min {B : C <= b}. Unlike a weighted sum, this
reaches the parts of the curve that are not convex. The constraint's shadow price is dB/db, so the marginal
cost of a unit averted is -1 / (dB/db).

At the least cost that constraint has no interior, and at the least burden it holds nothing in place. Each end
is therefore found by minimising one output, and then the other among the policies that do as well.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tbopt.common.status import Status
from tbopt.problem import Problem
from tbopt.studies.batch import Case, Row
from tbopt.studies.batch.cases import unsolved
from tbopt.studies.batch.running import Session
from tbopt.studies.tradeoff.posing import LIMIT, Least, at_rest
from tbopt.studies.tradeoff.result import Purchase


@dataclass(frozen=True)
class _Tuning:
    """When two policies count as equal, and how hard the ends of the curve are sought."""

    alike: int = 10  # Outputs within so many tolerances are equal: each has an error of its own.
    noise: float = 1e-3  # Even the most accurate solves differ by this share of that.
    # Giving up that much of one output gains about its root in the other even at a unique optimum. Only a
    # gain of more than this many such roots, as a share of the curve's span, shows a tie to break.
    tie: int = 3
    # Where the curve is flat, a policy within the tolerance may leave a little of a budget that binds. It has
    # no shadow price, and is solved again to spend all. One that leaves over this share has no use for it.
    unspent: float = 0.01
    most_halvings: int = 14  # These find the curve's end to that share, from a hundred times its cost.
    solves_for_ends: int = 1  # What the two ends usually take beyond the first round and their own rows.


_TUNING = _Tuning()


class Front:
    """The solves of one trade-off. `notes` gathers what the user should be warned of."""

    def __init__(self, problem: Problem, cost: str, burden: str, tolerance: float, session: Session) -> None:
        self._problem, self._cost, self._burden, self._session = problem, cost, burden, session
        self._alike = _TUNING.alike * tolerance
        self.notes: list[str] = []
        self.optimum: Row | None = None
        # How many solves are expected after those in hand, for the progress bar.
        self._later = 0
        self._typical_cost = 1.0
        self._solved: dict[str, Row] = {}

    def start(self, count: int, budgets: Sequence[float] = ()) -> None:
        """Solve the first round. Given `budgets` may never need the least burden, which need not exist."""
        as_filed = [Least()] * self._problem.equations.has_objective
        posings = as_filed if budgets else [*as_filed, Least(self._burden)]
        self._later = len(posings) + count + _TUNING.solves_for_ends
        rows = self._solve([Case(0, posed=posed) for posed in posings])
        self.optimum = rows[0] if as_filed else None
        costs = [row.outputs[self._cost] for row in rows if not row.failed]
        self._typical_cost = max(map(abs, costs or budgets), default=0.0) or 1.0

    @property
    def _offset(self) -> float:
        """What is added to the least cost, which is often 0. No error is small beside an objective of 0."""
        return float(f"{math.sqrt(self._alike) * self._typical_cost:.0e}")

    @property
    def _least_costly(self) -> Purchase:
        """The `cheapest` if it is known, and else any policy of least cost, since ties are slow to break."""
        if "cheapest" in vars(self):
            return self.cheapest
        least = self._row(Least(self._cost, offset=self._offset))
        return self._purchase(least, least.outputs[self._cost])

    @cached_property
    def cheapest(self) -> Purchase:
        """The least burden among the policies of least cost. It has no marginal cost."""
        least = self._row(Least(self._cost, offset=self._offset))
        if least.failed:
            return self._purchase(least, math.nan)
        ceiling = least.outputs[self._cost] + self._margin(self._cost, least)
        if fixed := at_rest(self._problem, self._cost, least):
            # The solver only comes near a control's rest, and the burden moves as the root of the cost left.
            rested = self._row(Least(self._burden, fixed=fixed))
            if rested.outputs[self._cost] <= ceiling:
                return self._purchase(rested, rested.outputs[self._cost])
        # A limit with so little room is slow to solve, so a small weight on the burden first looks for ties.
        size = self._span(self._burden) or abs(least.outputs[self._burden]) or 1.0
        weight = float(f"{self._margin(self._cost, least) / math.sqrt(self._alike) / size:.0e}")
        tied = self._row(Least(self._cost, offset=self._offset, beside=(weight, self._burden)))
        if tied.failed or self._breaks_tie(tied, least, self._burden):
            tied = self._row(Least(self._burden, self._cost), ceiling)
        if tied.failed:
            # The doubt goes with the row, which given budgets may never show.
            doubt = (
                f"Another policy of the least {self._cost} may have less {self._burden} than the cheapest "
                f"row. The solve for it has no verified optimum. {tied.message}"
            )
            least = replace(least, warnings=(*least.warnings, doubt))
        row = tied if self._breaks_tie(tied, least, self._burden) else least
        return self._purchase(row, row.outputs[self._cost])

    @cached_property
    def dearest(self) -> Purchase:
        """The least cost among the policies of least burden. No more can be averted at any price."""
        least = self._row(Least(self._burden))
        if least.failed:
            return self._purchase(least, math.nan)
        ceiling = least.outputs[self._burden] + self._margin(self._burden, least)
        if self.cheapest.burden <= ceiling:
            return self._as_the_end(self.cheapest, least)
        tied = self._row(Least(self._cost, self._burden), ceiling)
        tied = self._bisected(least, ceiling) if tied.failed else tied
        row = tied if self._breaks_tie(tied, least, self._cost) else least
        return self._as_the_end(self._purchase(row, row.outputs[self._cost]), least)

    def _as_the_end(self, row: Purchase, least: Row) -> Purchase:
        """`row` as the curve's last. As the margin ends it, the row says what more money might still buy."""
        cost, burden = least.outputs[self._cost], least.outputs[self._burden]
        if cost > row.cost and row.burden - burden > _TUNING.noise * self._margin(self._burden, least):
            row = replace(
                row,
                message=f"Spending up to {cost:.4g} could still avert {row.burden - burden:.2g} more, which "
                "is within the margin of the solves. To follow it, give --budgets or a smaller --tolerance.",
            )
        return replace(row, icer=math.inf)

    def _bisected(self, row: Row, ceiling: float) -> Row:
        """A cheaper way to a burden below `ceiling`, where that is too tight to serve as a constraint."""
        low = start = float(np.nan_to_num(self.cheapest.cost))
        for _ in range(_TUNING.most_halvings):
            high = row.outputs[self._cost]
            if high - low <= _TUNING.unspent * (high - start):
                break
            middle = float(f"{(low + high) / 2:.4g}")
            trial = self._row(Least(self._burden, self._cost), middle)
            if trial.failed:
                self.notes.append(
                    f"The least {self._burden} may be reached for less than {high:.6g}. The solve for a "
                    f"budget of {middle:g} has no verified optimum. {trial.message}"
                )
                break
            row, low = (trial, low) if trial.outputs[self._burden] <= ceiling else (row, middle)
        return row

    def at(self, budgets: Sequence[float]) -> list[Purchase]:
        """A row for each budget."""
        purchases = {budget: row for budget in budgets if (row := self._without_room(budget))}
        rest = [budget for budget in budgets if budget not in purchases]
        rows = self._solve([self._within(budget) for budget in rest])
        purchases |= {budget: self._bought(row, budget) for budget, row in zip(rest, rows, strict=True)}
        return [purchases[budget] for budget in budgets]

    def unbeaten(self, rows: Sequence[Purchase]) -> list[Purchase]:
        """The rows, in rising order, mended where a policy that is known costs no more and does better.

        Such a row lies in the wrong basin, or has failed. It is solved again from the better policy.
        """
        earlier, mended = [self._least_costly], []
        for row in rows:
            rivals = [rival for rival in earlier if rival.cost <= row.budget and not rival.failed]
            rival = min(rivals, key=lambda rival: rival.burden, default=None)
            if rival and (row.failed or self._beats(rival, row)) and not row._timed_out:
                again = replace(self._within(row.budget), via={LIMIT: rival.budget})
                if rival.budget > earlier[0].budget:
                    second = self._bought(self._solve([again])[0], row.budget)
                    row = row if second.failed else second
                if self._beats(rival, row):
                    message = (
                        f"The optimum found is only a local one. This is the policy for a budget of "
                        f"{rival.budget:g}, which does better."
                    )
                    row = replace(
                        rival, budget=row.budget, status=Status.INACCURATE, icer=math.nan, message=message
                    )
            earlier.append(row)
            mended.append(row)
        self._check_against_others(mended)
        return mended

    def _check_against_others(self, rows: Sequence[Purchase]) -> None:
        """Warn of each row that is beaten by an affordable policy which was met on the way."""
        for row in rows:
            affordable = (rival for rival in self._solved.values() if rival.outputs[self._cost] <= row.budget)
            if better := next((rival for rival in affordable if self._beats(rival, row)), None):
                self.notes.append(
                    f"The row for a budget of {row.budget:g} is only a local optimum: another policy has "
                    f"{self._cost} {better.outputs[self._cost]:.7g} and {self._burden} "
                    f"{better.outputs[self._burden]:.7g}."
                )

    def _beats(self, row: Row, rival: Row) -> bool:
        """Whether `row` has clearly less burden than `rival`."""
        return row.outputs[self._burden] < rival.outputs[self._burden] - self._margin(self._burden, rival)

    def _without_room(self, budget: float) -> Purchase | None:
        """The row for a budget at or below the least cost."""
        least = self._least_costly
        if budget > least.cost + self._margin(self._cost, least) + self._alike * abs(budget):
            return None
        cheapest = self.cheapest
        margin = self._alike * abs(cheapest.cost)
        if budget < cheapest.cost - margin:
            message = f"The least {self._cost} of any policy found is {cheapest.cost:.7g}."
            return self._purchase(unsolved(self._problem, Case(0), message, Status.INFEASIBLE), budget)
        return replace(cheapest, budget=budget) if budget <= cheapest.cost + margin else None

    def _within(self, budget: float) -> Case:
        return Case(0, {LIMIT: budget}, posed=Least(self._burden, self._cost))

    def _bought(self, row: Row, budget: float) -> Purchase:
        """The row for a budget, with its marginal cost. One that spends nearly all is made to spend all."""
        if row.failed:
            return self._purchase(row, budget)
        if row._shadow_prices[LIMIT] >= 0:
            if self.dearest.cost <= budget and not self._beats(row, self.dearest):
                return replace(self.dearest, budget=budget)
            spare = budget - row.outputs[self._cost]
            if spare > _TUNING.unspent * (budget - np.nan_to_num(self._least_costly.cost)):
                return self._purchase(row, budget, math.inf)
            spent = self._row(Least(self._burden, self._cost, exactly=True), budget)
            row = row if spent.failed or self._beats(row, spent) else spent
        price = row._shadow_prices[LIMIT]
        return self._purchase(row, budget, -1 / price if price < 0 else math.nan)

    def _span(self, output: str) -> float:
        """How far an output differs among the policies so far."""
        values = [row.outputs[output] for row in self._solved.values() if math.isfinite(row.outputs[output])]
        return max(values) - min(values) if values else 0.0

    def _margin(self, output: str, row: Row) -> float:
        """The least difference from `row` that means anything. An output near 0 is judged by its span."""
        span = self._span(output) or self._typical_cost * (output == self._cost)
        return self._alike * max(abs(row.outputs[output]), math.sqrt(self._alike) * span)

    def _breaks_tie(self, tied: Row, least: Row, output: str) -> bool:
        """Whether `tied` gains so much in `output` over `least` that the optimum was not unique."""
        gain = least.outputs[output] - tied.outputs[output]
        return gain > _TUNING.tie * math.sqrt(self._alike) * self._span(output)

    def _row(self, posed: Least, limit: float | None = None) -> Row:
        return self._solve([Case(0, {} if limit is None else {LIMIT: limit}, posed=posed)])[0]

    def _solve(self, cases: Sequence[Case]) -> list[Row]:
        """The rows of `cases`, of which none is solved twice."""
        keys = [repr(replace(case, index=0)) for case in cases]
        new = {key: case for key, case in zip(keys, cases, strict=True) if key not in self._solved}
        if new:
            self._later = max(self._later - len(new), 0)
            numbered = [replace(case, index=i) for i, case in enumerate(new.values())]
            self._solved |= zip(new, self._session.solve(numbered, self._later), strict=True)
        return [self._solved[key] for key in keys]

    def _purchase(self, row: Row, budget: float, icer: float = math.nan) -> Purchase:
        cost, burden = row.outputs[self._cost], row.outputs[self._burden]
        decisions = {name: row.decisions.get(name, math.nan) for name in self._problem.decisions}
        parts = row._fields()
        parts |= {"values": {}, "objective": burden, "decisions": decisions}
        return Purchase(**parts, budget=budget, cost=cost, burden=burden, icer=icer)
