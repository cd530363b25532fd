"""The first attempt at a model, and the ladder of recoveries when it falls short."""

from collections.abc import Callable, Iterator

import numpy as np

from tbopt.direct.continuation import by_horizon, by_smoothing
from tbopt.direct.feasibility import broken_at_start, least_violation, undefined_derivative
from tbopt.direct.guess import Guess, first_guess, other_guesses, resting_guess
from tbopt.direct.rounds import Effort, Solved, attempt
from tbopt.direct.starting import first_mesh
from tbopt.direct.switching import switching_controls
from tbopt.model import Model
from tbopt.simulation.ode import IntegrationError

Rung = tuple[str, Callable[[], Solved | None]]


class Ladder:
    """Tries one way after another until the checks pass, and reports each that it needed."""

    def __init__(self, model: Model, effort: Effort) -> None:
        self.model, self.effort = model, effort
        self.recoveries: list[str] = []
        self.infeasible = False
        self._best: Solved | None = None
        self._obstacle = ""
        self._model_fault = ""

    def climb(self) -> Solved | None:
        """The first solution that passes the checks, or else the one that came nearest."""
        if broken := broken_at_start(self.model, self.effort.settings.tolerance):
            self.infeasible, self._obstacle = True, broken
            return None
        for description, rung in self._rungs():
            if self.effort.deadline.passed:
                break
            reason = self.effort.obstacle
            solved = rung()
            if description:
                result = "that solved it" if solved and solved.passed else "that did not solve it"
                self.recoveries.append(f"{reason} Tried {description}; {result}.")
            if self.infeasible:
                return None
            if solved is not None and (self._best is None or solved.shortfall < self._best.shortfall):
                self._best, self._obstacle = solved, self.effort.obstacle
            # Another start cannot mend a mesh that the user fixed.
            if solved is not None and (solved.passed or self.effort.settings.mesh is not None):
                return solved
        return self._best

    def explanation(self) -> str:
        """Why there is no verified result, and what to try."""
        if self.infeasible:
            return self._obstacle
        if self.effort.deadline.passed:
            return self.effort.deadline.message
        if self._best is not None:
            return f"{self._obstacle} A looser tolerance may be within reach."
        remedy = "Check the signs in the model, and that the objective cannot fall without limit."
        return f"{self.effort.obstacle} {self._model_fault or remedy}"

    def start_from(
        self,
        guess: Guess,
        manner: str,
        *,
        finer: int = 1,
        local: bool = False,
        switching: np.ndarray | None = None,
    ) -> Solved | None:
        if switching is None:
            switching = switching_controls(self.model, guess.candidate)
        mesh = first_mesh(self.model, self.effort.settings, guess, switching, finer)
        solver, start = self.effort.program(self.model, mesh, guess, local=local)
        return attempt(self.model, self.effort, solver, start, switching, manner)

    def _rungs(self) -> Iterator[Rung]:
        model, effort = self.model, self.effort
        others = other_guesses(model)
        try:
            guess = first_guess(model)
            yield "", lambda: self.start_from(guess, "cold")
        except IntegrationError as error:
            self._model_fault, effort.obstacle = str(error), "The first guess broke down."
            name, guess = next(others, ("that keep the states at rest", resting_guess(model)))
            yield f"controls {name}", lambda: self.start_from(guess, "cold")
        self._model_fault = self._model_fault or undefined_derivative(model, guess.candidate)

        if model.kinked:
            yield (
                "rounding off abs, min and max, then sharpening them again",
                lambda: by_smoothing(model, effort, guess),
            )
        if self._best is not None:
            nearest = self._best
            jumps = np.array([hold is None for hold in model.holds]) & (model.lower < model.upper)
            jumps &= ~nearest.switching.any()
            how = "switching between their bounds" if jumps.any() else "smooth"
            yield (
                f"the controls as {how}",
                lambda: self.start_from(guess, "careful", finer=2, switching=jumps),
            )
        yield "a finer mesh and shorter steps", lambda: self.start_from(guess, "careful", finer=3)
        if model.problem.equations.constraints and self._best is None:
            yield "meeting the constraints first", lambda: self._feasibility_first(guess)
        for name, other in others:
            yield f"controls {name}", lambda: self.start_from(other, "nearby", finer=2, local=True)  # noqa: B023
        if model.problem.horizon is not None and effort.settings.mesh is None:
            yield "growing the horizon step by step", lambda: by_horizon(model, effort)

    def _feasibility_first(self, guess: Guess) -> Solved | None:
        feasible, self._obstacle = least_violation(self.model, self.effort, guess)
        self.infeasible = bool(self._obstacle)
        return None if feasible is None else self.start_from(feasible, "nearby")
