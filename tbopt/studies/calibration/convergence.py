"""Whether chains agree, and how many independent draws they are worth, after Vehtari et al. (2021).

Each chain is cut in two, and the draws are replaced by the normal scores of their ranks. With W the mean
variance within a half, B the variance of their means and n their length, V = W (n - 1)/n + B, and

    R-hat = sqrt(V / W),        ESS = draws / (1 + 2 sum_t rho_t),        rho_t = 1 - (W - covariance_t) / V.

The sum goes over pairs of lags while these are positive, and no pair may exceed the one before. R-hat is the
larger of that for the draws and that for their distances from the median. The ESS is the least of that of
the bulk and those of the 5% and 95% points. Draws are (chains, draws).
"""

import numpy as np

from tbopt.common.arrays import TINY, Array

# Fewer give the variance of an ensemble's mean too roughly, and suffice only for walkers that mix quickly.
_ENOUGH_SNAPSHOTS = 24


def rhat(draws: Array) -> float:
    halves = _halves(draws)
    variances = [_variances(_scores(part)) for part in (halves, np.abs(halves - np.median(halves)))]
    return max(float(np.sqrt(total / within)) if within else np.inf for within, total in variances)


def effective_size(draws: Array) -> float:
    tails = [1.0 * (draws <= point) for point in np.quantile(draws, [0.05, 0.95])]
    return min(map(_size, [_scores(_halves(draws)), *map(_halves, tails)]))


def of_ensembles(trails: Array) -> tuple[Array, Array]:
    """The ESS and R-hat of each coordinate of `trails` (chains, snapshots, walkers, coordinates).

    For the ESS, the paths of a chain's walkers are laid end to end. But walkers also sway together, as when
    they trade places between two modes. So once there are enough snapshots, it is no more than the mean over
    the walkers allows. R-hat compares the earlier and the later halves of all chains.
    """
    by_coordinate, chains = np.moveaxis(trails, -1, 0), len(trails)
    sizes = np.array([effective_size(own.swapaxes(1, 2).reshape(chains, -1)) for own in by_coordinate])
    if trails.shape[1] >= _ENOUGH_SNAPSHOTS:
        # The scores have a variance of 1, so a mean with the variance v is worth 1/v draws.
        means = [_halves(_scores(own).mean(axis=2)) for own in by_coordinate]
        sizes = np.minimum(sizes, [_size(own) / max(own.var(), TINY) for own in means])
    return sizes, np.array([rhat(own.reshape(chains, -1)) for own in by_coordinate])


def _halves(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _scores(draws: Array) -> Array:
    from scipy.special import ndtri

    _, places, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return np.asarray(ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))[places.reshape(draws.shape)])


def _variances(halves: Array) -> tuple[float, float]:
    """W and V."""
    within, length = halves.var(axis=1, ddof=1).mean(), halves.shape[1]
    return within, within * (length - 1) / length + halves.mean(axis=1).var(ddof=1)


def _size(halves: Array) -> float:
    (within, total), length = _variances(halves), halves.shape[1]
    if not total:
        return 1.0
    spectrum = np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / length
    correlations = np.append(1.0, 1 - (within - covariances[1:]) / total)
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum() - 1
    return float(halves.size / max(time, 1.0))
