"""One chain: an ensemble of walkers that emcee (Foreman-Mackey et al. 2013) moves, all at once.

The walkers start from the priors, and reach the posterior through the densities prior * likelihood^power.
The power rises from 0 to 1 in stages. At each, the walkers are resampled by the weights that the rise gives
them, and then take some steps. A step is one of two Metropolis moves, in the chain's `Frame`:

    independence              w' from a multivariate t. If the frame fits, one step forgets the past.
    differential evolution    w' = w + stride * (a - b), for two other walkers. It needs no such luck.
                              With a stride of 1 it leaps between modes.

The frame, the stride and the mix of moves change only between two walks. A chain carries its own random
state, and its sets of values are run apart from other chains', so a walk gives the same in any process.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tbopt.common.arrays import Array
from tbopt.common.deadline import overdue
from tbopt.studies.calibration.frame import Frame

LogLikelihood = Callable[[Array], Array]

# Tails this heavy keep a walker from sticking where the posterior reaches further than the frame.
_FREEDOM = 6
# Each move keeps at least this share of the steps, and this share of differential evolution's are leaps.
_LEAST_SHARE, _LEAPS = 0.2, 0.1
# The stride is steered towards this share of accepted steps, and varies by this share within a step.
_ACCEPTANCE, _STRIDE_SPREAD = 0.25, 0.2
# A rise in the power leaves weights that are worth this share of the points.
_KEPT_SHARE = 0.5
# The first sample of the priors has so many points for each walker, and is repeated if few of them run.
_FIRST_POINTS, _MOST_SAMPLES = 2, 8
_BISECTIONS, _LEAST_RISE = 60, 1e-300


@dataclass(frozen=True, eq=False)
class Chain:
    """The walkers' `points` and their `fits`, which are log-likelihoods, and how they move.

    `trail` is (snapshots, walkers, coordinates) and `trail_fits` (snapshots, walkers), from the last walk.
    `failures` has the last few points at which the model did not run.
    """

    random: Any
    points: Array
    fits: Array
    trail: Array
    trail_fits: Array
    failures: Array
    evaluations: int
    stride: float
    power: float = 0.0
    independent_share: float = 0.5
    frame: Frame | None = None


def started(log_likelihood: LogLikelihood, seed: tuple[int, ...], walkers: int, size: int) -> Chain:
    """A chain whose trail is a sample of the priors. It has no walkers yet."""
    random = np.random.RandomState(np.random.MT19937(np.random.SeedSequence(seed)))
    points, fits = np.zeros((0, size)), np.zeros(0)
    for _ in range(_MOST_SAMPLES):
        more = random.standard_normal((_FIRST_POINTS * walkers, size))
        points, fits = np.vstack([points, more]), np.append(fits, log_likelihood(more))
        if not 0 < np.isfinite(fits).sum() < walkers or overdue():
            break
    # This stride is the best for a normal density, and is emcee's own.
    stride, failures = 2.38 / math.sqrt(2 * size), points[np.isinf(fits)]
    return Chain(
        random.get_state(),
        points[:walkers],
        fits[:walkers],
        points[None],
        fits[None],
        failures,
        len(fits),
        stride,
    )


def heated(chain: Chain) -> Chain:
    """The chain at the next power, with walkers and a frame from its trail."""
    random, size = _generator(chain), chain.points.shape[1]
    alive = np.isfinite(chain.trail_fits)
    points, fits = chain.trail[alive], chain.trail_fits[alive]

    def weights(rise: float) -> Array:
        raw = np.exp(rise * (fits - fits.max()))
        return np.asarray(raw / raw.sum())

    def gentle(rise: float) -> bool:
        return bool(1 / np.sum(weights(rise) ** 2) >= _KEPT_SHARE * len(fits))

    def resampled(count: int) -> Any:
        """Systematic resampling, in which each point has its share of the copies to within one."""
        marks = (random.rand() + np.arange(count)) / count
        return np.minimum(np.searchsorted(np.cumsum(weights(power - chain.power)), marks), len(fits) - 1)

    power, low, high = 1.0, _LEAST_RISE, 1 - chain.power
    if not gentle(high):
        for _ in range(_BISECTIONS):
            middle = math.sqrt(low) * math.sqrt(high)
            low, high = (middle, high) if gentle(middle) else (low, middle)
        power = chain.power + low
    cloud, chosen = points[resampled(len(fits))], random.permutation(resampled(len(chain.points)))
    # Too few points span no frame. The last one, or else the priors', then serves.
    enough = len(np.unique(cloud, axis=0)) > 2 * size
    frame = Frame.around(cloud) if enough else chain.frame or Frame.around(chain.trail[0])
    return replace(
        chain, random=random.get_state(), points=points[chosen], fits=fits[chosen], power=power, frame=frame
    )


def walked(log_likelihood: LogLikelihood, chain: Chain, snapshots: int, thinning: int) -> Chain:
    """The chain after `snapshots` times `thinning` steps, or after fewer once the time is up."""
    import emcee

    frame, (walkers, size), random = chain.frame, chain.points.shape, _generator(chain)
    assert frame is not None
    failures = [chain.failures[:0]]

    def log_density(points: Array, fits: Array) -> Array:
        return np.asarray(chain.power * fits - (points**2).sum(axis=1) / 2)

    def weigh(points: Array) -> Array:
        fits = log_likelihood(points)
        failures.append(points[np.isinf(fits)])
        return np.column_stack([log_density(points, fits), fits])

    def sampler(move: Any, outward: Callable[[Array], Array]) -> Any:
        return emcee.EnsembleSampler(walkers, size, lambda w: weigh(outward(w)), moves=move, vectorize=True)

    # A leap is made outside the frame, whose bends would shear two modes apart.
    maps = [(frame.inward, frame.outward)] * 2 + [(np.copy, np.copy)]
    moves = [
        emcee.moves.MHMove(_independent_proposal),
        emcee.moves.DEMove(sigma=_STRIDE_SPREAD, gamma0=chain.stride),
        emcee.moves.DEMove(gamma0=1.0),
    ]
    samplers = [sampler(move, outward) for move, (_, outward) in zip(moves, maps, strict=True)]
    share = chain.independent_share
    # Evenly spread, so that even a short walk has each move in its share.
    turns = (random.rand() + np.arange(snapshots * thinning) * (math.sqrt(5) - 1) / 2) % 1
    order = np.searchsorted([share, 1 - _LEAPS * (1 - share)], turns)
    points, fits, random_state = chain.points, chain.fits, random.get_state()
    jumps: list[list[Array]] = [[] for _ in moves]
    trail, trail_fits = [], []
    for step, move in enumerate(order, 1):
        inward, outward = maps[move]
        before = emcee.State(inward(points), log_density(points, fits), fits, random_state)
        after = samplers[move].run_mcmc(before, 1, store=False, skip_initial_state_check=True)
        if overdue():
            break
        jumps[move].append(((after.coords - before.coords) ** 2).sum(axis=1))
        # A walker that stays keeps its very digits, by which repeats are known.
        points = np.where(jumps[move][-1][:, None] > 0, outward(after.coords), points)
        fits, random_state = after.blobs, after.random_state
        if step % thinning == 0:
            trail.append(points)
            trail_fits.append(fits)
    stride = chain.stride
    if jumps[1]:
        stride = min(stride * math.exp(2 * (np.mean(np.array(jumps[1]) > 0) - _ACCEPTANCE)), 2.0)
    if jumps[0] and jumps[1] and (total := np.mean(jumps[0]) + np.mean(jumps[1])):
        share = float(np.clip(np.mean(jumps[0]) / total, _LEAST_SHARE, 1 - _LEAST_SHARE))
    return replace(
        chain,
        random=random_state,
        points=points,
        fits=fits,
        trail=np.reshape(trail, (-1, walkers, size)),
        trail_fits=np.reshape(trail_fits, (-1, walkers)),
        failures=np.vstack([chain.failures, *failures])[-walkers:],
        evaluations=chain.evaluations + walkers * sum(map(len, jumps)),
        stride=stride,
        independent_share=share,
    )


def _independent_proposal(straight: Array, random: Any) -> tuple[Array, Array]:
    """New points from the t distribution, and the logarithm of Hastings's ratio for each."""
    count, size = straight.shape
    new = random.standard_normal((count, size)) / np.sqrt(random.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
    old_depth, new_depth = (np.log1p((points**2).sum(axis=1) / _FREEDOM) for points in (straight, new))
    return new, (_FREEDOM + size) / 2 * (new_depth - old_depth)


def _generator(chain: Chain) -> np.random.RandomState:
    """emcee takes NumPy's older kind of generator."""
    random = np.random.RandomState(0)
    random.set_state(chain.random)
    return random
