"""What a scan or a global study finds at each point: the optimum, R0, or both.

R0 takes milliseconds, so it is worked out in this process and is never saved with the rows. The same folder
therefore resumes with it or without it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from tbopt.common.progress import Progress, reporting
from tbopt.common.status import Status
from tbopt.errors import ProblemError
from tbopt.evaluation.constant_controls import constant_controls, given_controls
from tbopt.method import Settings
from tbopt.model import Model, model_of
from tbopt.problem import Problem, require_problem
from tbopt.solving.options import checked_settings
from tbopt.studies.batch import Case, Row, Running, solve_all
from tbopt.studies.batch.tables import warnings_of

# The relative rounding that the search for the disease-free equilibrium may leave in R0.
_R0_ACCURACY = 1e-9


class Measuring:
    """The checked options of a study. `settings` is None if it solves nothing, and `r0` names R0's output."""

    def __init__(
        self,
        problem: Problem,
        r0: bool | str | None,
        controls: Mapping[str, float] | None,
        time: float | None,
        **solving: Any,
    ) -> None:
        require_problem(problem)
        if r0 is None:
            solvable = (problem.controls or problem.decisions) and problem.equations.has_objective
            r0 = "only" if problem.equations.infected and not solvable else False
        if not (isinstance(r0, bool) or (isinstance(r0, str) and r0 == "only")):
            raise ProblemError(f'r0 must be True, False or "only", not {r0!r}.')
        self._problem = problem
        self.settings: Settings | None = None if r0 == "only" else checked_settings(problem, **solving)
        self.r0: str | None = None
        if r0:
            from tbopt.analysis.reproduction import checked_time, require_epidemiology

            require_epidemiology(problem)
            self._time, self._cautions = checked_time(time), constant_controls(problem, controls)[1]
            self._controls = given_controls(problem, controls)
            self.r0 = self._unused("R0")
        elif controls or time is not None:
            raise ProblemError(
                "controls and time say where R0 is taken, and do not change a solve. Ask for R0 with --r0 or "
                "--r0-only, or leave them out."
            )

    @property
    def solved(self) -> bool:
        return self.settings is not None

    @property
    def tolerance(self) -> float:
        return float(self.settings.tolerance) if self.settings else _R0_ACCURACY

    @property
    def further_names(self) -> tuple[str, ...]:
        """What may be varied besides the problem's numbers."""
        return () if self.solved else (*self._problem.controls, "t")

    def __call__(
        self, study: str, noun: str, points: Sequence[Case], running: Running, seed: int | None = None
    ) -> tuple[tuple[Row, ...], int, list[str]]:
        """The rows by index, how many came from disk, and warnings, which call the points `noun`."""
        if self.settings is None:
            rows = self._r0_rows(points, running.progress)
            return rows, 0, warnings_of(self._problem, rows, noun, solved=False) + self._notes(rows)
        rows, resumed = solve_all(study, self._problem, self.settings, points, running, seed)
        warnings = warnings_of(self._problem, rows, noun)
        if self.r0:
            # A caller's own function has already been told that all is done.
            numbers = self._r0_rows(points, running.progress is True)
            warnings += warnings_of(self._problem, numbers, noun, solved=False)[len(self._problem.warnings) :]
            warnings += self._notes(numbers)
            rows = tuple(
                replace(row, outputs={**row.outputs, **number.outputs})
                for row, number in zip(rows, numbers, strict=True)
            )
        return rows, resumed, warnings

    def _r0_rows(self, points: Sequence[Case], progress: Progress) -> tuple[Row, ...]:
        from tbopt.analysis.reproduction import strain_numbers

        model, found = model_of(self._problem), []
        with reporting(progress, "R0") as report:
            for point in sorted(points, key=lambda point: point.index):
                found.append(self._r0_row(model, point.values))
                report(len(found), len(points))
        strains = strain_numbers(self._problem, [numbers for _, numbers in found])
        strains = {self._unused(name): numbers for name, numbers in strains.items()}
        return tuple(
            replace(row, outputs={**row.outputs, **{name: numbers[i] for name, numbers in strains.items()}})
            for i, (row, _) in enumerate(found)
        )

    def _unused(self, name: str) -> str:
        """`name`, made to differ from the outputs that stand beside it."""
        while self.solved and name in self._problem.equations.outputs:
            name += "_"
        return name

    def _r0_row(
        self, model: Model, values: Mapping[str, float]
    ) -> tuple[Row, dict[tuple[str, ...], float] | None]:
        """The row with R0 at these `values`, or with the reason why there is none, and each strain's R0."""
        from tbopt.analysis.reproduction import generations_of

        assert self.r0 is not None
        problem = self._problem
        numbers = {name: x for name, x in values.items() if not problem._matching(name, self.further_names)}
        controls = self._controls | self._levels(values)
        time = values.get("t", self._time)
        try:
            generations = generations_of(model.with_problem(problem.with_values(numbers)), controls, time)
        except ProblemError as error:
            return Row(values, Status.FAILED, math.nan, {self.r0: math.nan}, message=str(error)), None
        doubts = list(filter(None, generations.breaches().values()))
        if generations.r0 is None:
            return Row(values, Status.FAILED, math.nan, {self.r0: math.nan}, message=" ".join(doubts)), None
        if time is None and generations.system.forced:
            doubts.append(
                "The rates depend on time, and R0 is taken at the start. --time chooses another. For a "
                "seasonal model, analyze --period gives the R0 of a whole period."
            )
        row = Row(values, Status.ANALYZED, math.nan, {self.r0: generations.r0}, warnings=tuple(doubts))
        return row, generations.by_strain()

    def _levels(self, values: Mapping[str, float]) -> dict[str, float]:
        """The controls and decisions among a point's values."""
        problem = self._problem
        controls = [*problem.controls, *problem.decisions]
        return {entry: x for name, x in values.items() for entry in problem._matching(name, controls)}

    def _notes(self, rows: Sequence[Row]) -> list[str]:
        """Warnings on the controls at which R0 was taken, and on its name."""
        notes = list(self._cautions)
        varied = [self._levels(row.values) for row in rows]
        for name, control in self._problem.controls.items():
            levels = {point[name] for point in varied if name in point} - {control.baseline}
            if not all(control.lower <= level <= control.upper for level in levels):
                notes.append(f"{name} is varied outside its bounds, {control.lower:g} to {control.upper:g}.")
        if self.r0 != "R0":
            notes.append(f"The problem has an output R0 of its own, so the next-generation R0 is {self.r0}.")
        return notes
