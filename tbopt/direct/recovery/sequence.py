"""The other starts that are tried in turn, when the first refinement loop does not pass the checks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from tbopt.common.deadline import Deadline
from tbopt.direct.adaptation.refinement_loop import RefinementLoop, loop_from
from tbopt.direct.adaptation.round import Task
from tbopt.direct.adaptation.scheme import having_logarithms, scheme_for
from tbopt.direct.guess import Guess, simulated
from tbopt.direct.nlp.ipopt_options import Approach
from tbopt.direct.nlp.mesh import Scheme
from tbopt.direct.recovery.smoothing import corner_sizes, smoothing
from tbopt.model import Model
from tbopt.model.reformulations import empty_states, without_states
from tbopt.simulation.ode import IntegrationError
from tbopt.solution.method import Survey
from tbopt.text.suggestions import listing

# A trough is below this share of the peak before it. A seed is this share of what the first interval brings,
# and the re-run of the real model bounds its effect.
_TROUGH, _SEED = 1e-6, 1e-7


@dataclass(frozen=True)
class Recovery:
    """`run` gives a finished loop."""

    description: str
    run: Callable[[Deadline], RefinementLoop]


@dataclass(frozen=True, eq=False)
class Situation:
    """What a recovery starts from. `guess` is a simulation of the real model."""

    task: Task
    guess: Guess
    survey: Survey

    @cached_property
    def scheme(self) -> Scheme:
        """That of the first rounds, with every limit in the program."""
        first = scheme_for(self.task.real, self.task.settings, self.guess.candidate, self.survey)
        return replace(first, enforced=np.ones(len(self.task.real.path), bool))

    def afresh(self, model: Model, scheme: Scheme, finer: int, deadline: Deadline) -> RefinementLoop:
        approaches = Approach.FRESH, Approach.CAUTIOUS
        loop = loop_from(self.task.on(model), self.guess, scheme, *approaches, finer=finer)
        loop.finish(deadline)
        return loop


def empty_states_left_out(given: Situation) -> Recovery | None:
    """An absent disease is an unstable state at rest, in which any rounding error starts an epidemic."""
    model = given.task.real
    if not (empty := empty_states(model, given.guess.candidate.policy.horizon)).any():
        return None
    names = listing(np.array(model.state_names)[empty].tolist())
    return Recovery(
        f"leaving out what stays at 0 ({names}), whose costates are then unknown",
        partial(given.afresh, without_states(model, empty), given.scheme, 1),
    )


def rounded_corners(given: Situation) -> Recovery | None:
    if not corner_sizes(given.task.real, given.guess).any():
        return None
    run = partial(smoothing, given.task, given.guess, given.survey)
    return Recovery("rounding off the model's corners", run)


def finer_in_logarithms(given: Situation) -> Recovery | None:
    """A coarse mesh can profit from negative people, which a logarithm rules out."""
    model, given = _with_seeds(given)
    logged = having_logarithms(model, given.guess.candidate)
    description = "a finer mesh" + (", with the logarithms of all compartments" if logged.any() else "")
    return Recovery(description, partial(given.afresh, model, replace(given.scheme, logged=logged), 2))


def _with_seeds(given: Situation) -> tuple[Model, Situation]:
    """A compartment that starts empty and later passes through a trough starts just above 0 instead."""
    model, guess = given.task.real, given.guess
    states = guess.candidate.states(guess.edges)
    peaks = np.maximum.accumulate(states)
    seeded = (model.initial == 0) & (states[1:] > 0).all(axis=0) & (states < _TROUGH * peaks).any(axis=0)
    if not seeded.any():
        return model, given
    near = replace(model, given_initial=model.given_initial + seeded * _SEED * states[1])
    try:
        return near, replace(given, guess=simulated(near, guess.candidate.policy, guess.control_sizes))
    except IntegrationError:
        return model, given


# Gives its recovery where that applies.
Step = Callable[[Situation], Recovery | None]
RECOVERIES: tuple[Step, ...] = (empty_states_left_out, rounded_corners, finer_in_logarithms)


def recoveries(given: Situation) -> Iterator[Recovery]:
    return filter(None, (step(given) for step in RECOVERIES))
