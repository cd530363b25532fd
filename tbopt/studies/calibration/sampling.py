"""Running the chains, here or in processes, until their draws are enough, or plainly never will be.

After the warm-up of `chains`, they walk in rounds, each a quarter as long as all before it. The first quarter
of the snapshots is left out. All that decides is worked out in this process, between two rounds.
"""

import contextlib
import math
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, wait
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tbopt.common.arrays import Array
from tbopt.common.deadline import GRACE, Deadline
from tbopt.common.interrupts import uninterrupted
from tbopt.common.progress import Advance
from tbopt.errors import ProblemError, SolveError
from tbopt.model.copies import Effort
from tbopt.problem import Problem
from tbopt.studies.batch.processes import CANNOT_START, WAIT_SECONDS, available_cores, start_process
from tbopt.studies.calibration import convergence
from tbopt.studies.calibration.chains import Chain, heated, started, walked
from tbopt.studies.calibration.frame import Frame
from tbopt.studies.calibration.posterior import Posterior

CHAINS = 4
# Vehtari et al. (2021) ask for this, and for an ESS of 400. Here it must reach the number of all walkers.
MOST_RHAT = 1.01
# The model is run at the first of these efforts that the second opinion bears out.
_EFFORTS = (
    Effort(1e-5, 1_000, hasty=True, punctual=True),
    Effort(1e-7, 30_000, punctual=True),
    Effort(1e-9, punctual=True),
)
# It is asked at so many walkers, and at so many points where the model failed. The errors in the
# log-likelihood may differ by this much, which changes no draw's weight by more than 5%.
_CHECKED, _CHECKED_FAILURES, _MOST_ERROR = 8, 3, 0.05
# A chain has so many walkers for each coordinate, within these limits. With 48, chance alone often cost a
# chain a mode that had 30% of the posterior.
_WALKERS_PER_COORDINATE, _FEWEST_WALKERS, _MOST_WALKERS = 12, 128, 256
# A stage of the warm-up ends once this share of walkers has moved, or after so many walks of so many steps.
_MOVED, _MOST_WALKS, _WALK = 0.75, 6, 3
_MOST_STAGES = 200
# The first round has so many snapshots. Once there are the second number, every other one is dropped.
_FIRST_SNAPSHOTS, _MOST_SNAPSHOTS = 12, 128
_MOST_STEPS = 20_000
# Each walker must have forgotten its start so many times over, since resampling made many start alike.
_RENEWALS = 2
# Chains rest in different modes if, after so many steps, they are worth fewer draws than they have walkers,
# and four times the steps have not multiplied that by the second number.
_STEPS_TO_MIX, _LEAST_GROWTH = 150, 1.5
# A frame is fitted to at most so many points.
_FRAME_POINTS = 4_000
# Processes are started once the work has taken so many seconds, or is bound to take the second number.
_PATIENCE, _WORTH_PROCESSES = 5.0, 10.0
# A whole calibration runs the model at least so many times as often as its sample of the priors does.
_LATER_WORK = 15
# The share of the progress bar that the warm-up fills.
_WARM_UP = 0.4

Task = Callable[..., Chain]


@dataclass(frozen=True, eq=False)
class Sample:
    """`points` (points, coordinates) has one walker's path after another. A `fault` says what is amiss."""

    points: Array
    fits: Array
    ess: Array
    rhat: Array
    walkers: int
    effort: Effort
    failing_share: float
    evaluations: int
    fault: str


class _InaccurateError(Exception):
    """The second opinion differs from the runs that the chains have made."""


def sample(
    posterior: Posterior, draws: int, seed: int, jobs: int | None, deadline: Deadline, advance: Advance
) -> Sample:
    """Points from the posterior that are worth so many independent `draws`, if time allows."""
    with contextlib.closing(_Crew(posterior, jobs, deadline)) as crew:
        for effort in _EFFORTS[:-1]:
            with contextlib.suppress(_InaccurateError):
                return _Sampler(crew, effort, seed, advance).run(draws)
        return _Sampler(crew, _EFFORTS[-1], seed, advance).run(draws)


class _Sampler:
    def __init__(self, crew: "_Crew", effort: Effort, seed: int, advance: Advance) -> None:
        self._crew, self._effort, self._advance = crew, effort, advance
        self._posterior, self._deadline, self._shown = crew.posterior, crew.deadline, 0
        size = self._posterior.size
        # Differential evolution needs each half of the walkers to span the space.
        walkers = max(min(_WALKERS_PER_COORDINATE * size, _MOST_WALKERS), _FEWEST_WALKERS, 4 * size)
        starts = [partial(started, seed=(seed, i), walkers=walkers, size=size) for i in range(CHAINS)]
        self._chains = crew.run(starts[:1], effort)
        self._require_runs()
        crew.expect(CHAINS * _LATER_WORK)
        self._chains += crew.run(starts[1:], effort)
        self._require_runs()
        self._failing_share = float(np.isinf(np.hstack([chain.trail_fits for chain in self._chains])).mean())

    def run(self, draws: int) -> Sample:
        self._warm_up()
        self._check_accuracy()
        walkers, size = self._chains[0].points.shape
        needed = max(draws, _RENEWALS * CHAINS * walkers)
        trails, fits = np.zeros((CHAINS, 0, walkers, size)), np.zeros((CHAINS, 0, walkers))
        thinning, fault, worth = 1, "", dict[int, float]()
        while True:
            count = max(trails.shape[1] // 4, _FIRST_SNAPSHOTS - trails.shape[1])
            self._walk(range(CHAINS), count, thinning)
            count = min(len(chain.trail) for chain in self._chains)
            trails = np.hstack([trails, [chain.trail[:count] for chain in self._chains]])
            fits = np.hstack([fits, [chain.trail_fits[:count] for chain in self._chains]])
            if (length := trails.shape[1]) < _FIRST_SNAPSHOTS:
                raise self._too_late()
            kept, kept_fits = trails[:, length // 4 :], fits[:, length // 4 :]
            ess, rhat = convergence.of_ensembles(kept)
            self._show(_WARM_UP + (1 - _WARM_UP) * min(ess.min() / needed, 0.99))
            if ess.min() >= needed and rhat.max() <= MOST_RHAT:
                break
            steps = length * thinning
            worth[steps] = ess.min()
            earlier = min((own for then, own in worth.items() if steps / 6 <= then <= steps / 4), default=0)
            if steps > _STEPS_TO_MIX and ess.min() < min(CHAINS * walkers, _LEAST_GROWTH * earlier):
                fault = (
                    "The chains rest in different modes, as when the targets have several explanations. "
                    "Narrow the priors to the one that you believe, or add a target that tells them apart."
                )
                break
            if self._deadline.passed or steps > _MOST_STEPS:
                if ess.min() < CHAINS * walkers or rhat.max() > MOST_RHAT:
                    late = f"{self._deadline.message} Raise --time-limit, or narrow"
                    fault = f"{late if self._deadline.ran_out else 'Narrow'} the priors, or fix some values."
                break
            for i, trail in enumerate(kept):
                cloud = trail[:: math.ceil(len(trail) * walkers / _FRAME_POINTS)].reshape(-1, size)
                self._chains[i] = replace(self._chains[i], frame=Frame.around(cloud))
            if length >= _MOST_SNAPSHOTS:
                trails, fits, thinning = (
                    trails[:, 1 - length % 2 :: 2],
                    fits[:, 1 - length % 2 :: 2],
                    2 * thinning,
                )
        points, kept_fits = kept.swapaxes(1, 2).reshape(-1, size), kept_fits.swapaxes(1, 2).ravel()
        fault = fault or self._check_accuracy()
        evaluations = sum(chain.evaluations for chain in self._chains)
        return Sample(
            points,
            kept_fits,
            ess,
            rhat,
            CHAINS * walkers,
            self._effort,
            self._failing_share,
            evaluations,
            fault,
        )

    def _warm_up(self) -> None:
        chains = self._chains
        for stage in range(_MOST_STAGES):
            if not (cold := [i for i, chain in enumerate(chains) if chain.power < 1]):
                return
            for i in cold:
                chains[i] = heated(chains[i])
            origins = [chain.points for chain in chains]
            for _ in range(_MOST_WALKS):
                self._walk(cold, _WALK, 1)
                if self._deadline.passed:
                    raise self._too_late()
                moved = {i: (chains[i].points != origins[i]).any(axis=1) for i in cold}
                if not (cold := [i for i in cold if moved[i].mean() < _MOVED]):
                    break
            self._show(_WARM_UP * max(min(chain.power for chain in chains) ** 0.25, stage / _MOST_STAGES))
        raise SolveError(
            "the chains did not get from the priors to the targets. Check that each target is in the "
            "model's units, and that no range is far too narrow.",
            origin=self._posterior.problem.origin,
        )

    def _walk(self, which: Sequence[int], snapshots: int, thinning: int) -> None:
        walks = [
            partial(walked, chain=self._chains[i], snapshots=snapshots, thinning=thinning) for i in which
        ]
        for i, chain in zip(which, self._crew.run(walks, self._effort), strict=True):
            self._chains[i] = chain

    def _require_runs(self) -> None:
        if self._deadline.passed:
            raise self._too_late()
        if not (dead := [chain for chain in self._chains if np.isinf(chain.trail_fits).all()]):
            return
        posterior = self._posterior
        if self._effort != _EFFORTS[-1] and np.isfinite(posterior.log_likelihood(dead[0].failures[:1], None)):
            raise _InaccurateError
        history = posterior.problem.equations.history
        rest = ", comes to no rest" if history and history.equilibrium else ""
        raise ProblemError(
            f"uncertainty: the model ran under none of {dead[0].evaluations} draws from the priors. In "
            f"each it starts a state below 0, breaks down{rest} or leaves a target without a value. "
            "To see why, run `tbopt simulate` with --draws 5.",
            origin=posterior.problem.origin,
            verbatim=True,
        )

    def _check_accuracy(self) -> str:
        """Ask the second opinion. If it differs, give way to a greater effort, or at the last say so."""
        chains, each = self._chains, _CHECKED // CHAINS
        points, fits = (
            np.concatenate([getattr(c, key)[:each] for c in chains]) for key in ("points", "fits")
        )
        errors = self._posterior.log_likelihood(points, None) - fits
        accurate = np.isfinite(errors).all() and np.ptp(errors) <= _MOST_ERROR
        # A run that was given up matters if it would have been as likely as a walker is.
        failures = np.vstack([chain.failures for chain in chains])
        walkers = np.vstack([chain.points for chain in chains])
        if accurate and len(failures):
            distances = np.abs(Frame.around(walkers).inward(failures)).max(axis=1)
            nearest = failures[np.argsort(distances)[:_CHECKED_FAILURES]]
            heights = self._posterior.log_likelihood(nearest, None) - (nearest**2).sum(axis=1) / 2
            lowest = np.min(np.hstack([chain.fits for chain in chains]) - (walkers**2).sum(axis=1) / 2)
            accurate = heights.max() < lowest
        if accurate:
            return ""
        if self._effort != _EFFORTS[-1]:
            raise _InaccurateError
        return "The model cannot be integrated as exactly as the targets ask. Widen the narrowest ranges."

    def _too_late(self) -> SolveError:
        return SolveError(f"{self._deadline.message} There are no draws yet. Raise --time-limit.")

    def _show(self, share: float) -> None:
        self._shown = max(self._shown, int(100 * share))
        self._advance(self._shown, 100)


class _Crew:
    """Does the chains' tasks. Where it does them changes no digit, so it may go by the clock."""

    def __init__(self, posterior: Posterior, jobs: int | None, deadline: Deadline) -> None:
        self.posterior, self.deadline = posterior, deadline
        self._name, self._began = uuid.uuid4().hex, time.monotonic()
        self._pools: list[Any] = []
        self._unhired = min(jobs or available_cores(), CHAINS)
        self._eager = jobs is not None

    def expect(self, factor: float) -> None:
        """Hear that the whole will take so many times as long as it has so far."""
        self._eager |= factor * (time.monotonic() - self._began) > _WORTH_PROCESSES

    def run(self, tasks: Sequence[Task], effort: Effort) -> list[Chain]:
        if (
            len(tasks) > 1
            and self._unhired > 1
            and (self._eager or time.monotonic() > self._began + _PATIENCE)
        ):
            self._hire()
        if self._pools and len(tasks) > 1:
            try:
                return self._spread(tasks, effort)
            except BrokenExecutor:
                self.close()
        return [_do(task, self.posterior, effort, self.deadline.remaining) for task in tasks]

    def _spread(self, tasks: Sequence[Task], effort: Effort) -> list[Chain]:
        # Processes share the wall clock.
        details = self._name, self.posterior.problem, effort, time.time() + self.deadline.remaining
        pools = self._pools
        replies = [pools[i % len(pools)].submit(_do_there, task, *details) for i, task in enumerate(tasks)]
        while wait(replies, WAIT_SECONDS).not_done:
            pass
        return [reply.result() for reply in replies]

    @uninterrupted
    def _hire(self) -> None:
        count, self._unhired = self._unhired, 0
        with contextlib.suppress(*CANNOT_START):
            for _ in range(count):
                self._pools.append(start_process()[0])

    def close(self) -> None:
        while self._pools:
            self._pools.pop().shutdown(kill_workers=True)


def _do(task: Task, posterior: Posterior, effort: Effort, seconds: float) -> Chain:
    with Deadline(seconds - GRACE).enforced():
        return task(partial(posterior.log_likelihood, effort=effort))


# A worker serves one calibration, and keeps its model from one task to the next.
_POSTERIORS: dict[str, Posterior] = {}


def _do_there(task: Task, name: str, problem: Problem, effort: Effort, end: float) -> Chain:
    if name not in _POSTERIORS:
        _POSTERIORS[name] = Posterior(problem)
    return _do(task, _POSTERIORS[name], effort, end - time.time())
