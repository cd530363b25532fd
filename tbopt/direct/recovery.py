"""The first attempt at a model, and the ladder of recoveries when it falls short."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from tbopt.direct import continuation
from tbopt.direct.feasibility import broken_at_start, least_violation, undefined_derivative
from tbopt.direct.guess import Guess, first_guess, other_guesses, resting_guess
from tbopt.direct.rounds import Effort, Solved
from tbopt.direct.starting import start_from
from tbopt.direct.switching import switching_controls
from tbopt.model import Model
from tbopt.model.hamiltonian import Hamiltonian
from tbopt.simulation.ode import IntegrationError

Rung = tuple[str, Callable[[], Solved | None]]


class Ladder:
    """Tries one way after another until the checks pass, and reports each that it needed."""

    def __init__(self, model: Model, effort: Effort) -> None:
        self.model, self.effort = model, effort
        self.recoveries: list[str] = []
        self._best: Solved | None = None
        self._obstacle = ""
        self._model_fault = ""
        self._infeasibility = ""

    @property
    def infeasible(self) -> bool:
        return bool(self._infeasibility)

    def climb(self) -> Solved | None:
        """The first solution that passes the checks, or else the one that came nearest."""
        self._infeasibility = broken_at_start(self.model, self.effort.settings.tolerance)
        for description, rung in () if self.infeasible else self._rungs():
            if self.effort.deadline.passed:
                break
            reason = self.effort.obstacle
            solved = rung()
            if description:
                result = "That solved it." if solved and solved.passed else "That did not solve it."
                self.recoveries.append(f"{reason} Tried {description}. {result}".strip())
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
            return self._infeasibility
        if self.effort.deadline.passed:
            return f"{self.effort.deadline.message} {self._model_fault}".strip()
        if self._best is not None:
            return f"{self._obstacle} A looser tolerance may be within reach.".strip()
        remedy = "Check the signs in the model, and that the objective cannot fall without limit."
        return f"{self.effort.obstacle} {self._model_fault or remedy}"

    def _rungs(self) -> Iterator[Rung]:
        model, effort = self.model, self.effort
        start = partial(start_from, model, effort)
        others = other_guesses(model)
        try:
            name, guess = "", first_guess(model)
        except IntegrationError as error:
            self._model_fault, effort.obstacle = str(error), "The first guess broke down."
            name, guess = next(others, None) or ("states at rest", resting_guess(model))
        yield name, partial(start, guess, "cold")
        self._model_fault = self._model_fault or undefined_derivative(model, guess.candidate)

        feasibility: Rung = ("meeting the constraints first", partial(self._feasibility_first, guess))
        suspected = model.constrained and self._best is None and "Infeasible" in effort.obstacle
        if suspected:
            yield feasibility
        yield from self._reformulations(guess)
        finer: Rung = ("a finer mesh and shorter steps", partial(start, guess, "careful", finer=3))
        positive: list[Rung] = []
        if continuation.positive_states(model, guess).any():
            positive = [
                ("keeping the states positive", partial(continuation.by_positivity, model, effort, guess)),
                ("the logarithms of the states", partial(continuation.by_logarithms, model, effort, guess)),
            ]
        # An answer that is wrong in every digit has usually exploited a state's going negative.
        wild = self._best is not None and self._best.shortfall * effort.settings.tolerance > 1
        yield from [*reversed(positive), finer] if wild else [finer, *positive]
        if model.constrained and self._best is None and not suspected:
            yield feasibility
        if self._best is not None:
            jumps = np.array([hold is None for hold in model.holds]) & (model.lower < model.upper)
            jumps &= ~switching_controls(model, guess.candidate).any()
            how = "jumping between arcs" if jumps.any() else "smooth"
            yield f"the controls as {how}", partial(start, guess, "careful", finer=2, switching=jumps)
        for name, other in others:
            yield name, partial(start, other, "nearby", finer=2, local=True)
        if model.problem.horizon is not None and effort.settings.mesh is None:
            yield "growing the horizon step by step", partial(continuation.by_horizon, model, effort)

    def _reformulations(self, guess: Guess) -> Iterator[Rung]:
        """Rungs for models that are not smooth, which no start or mesh would mend."""
        model = self.model
        arguments = (model, self.effort, guess)
        if model.kinked:
            yield "abs, min and max as constraints", partial(continuation.by_lifting, *arguments)
            yield "rounding off abs, min and max", partial(continuation.by_smoothing, *arguments)
        concave = switching_controls(model, guess.candidate) & ~Hamiltonian.of(model).linear
        concave &= np.isfinite(model.upper - model.lower)
        if concave.any() and not model.kinked:
            yield "straight lines for concave costs", partial(continuation.by_chords, *arguments, concave)

    def _feasibility_first(self, guess: Guess) -> Solved | None:
        feasible, self._infeasibility = least_violation(self.model, self.effort, guess)
        return start_from(self.model, self.effort, feasible, "nearby") if feasible else None
