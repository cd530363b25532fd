"""Warnings about a calibration whose draws are right, but may not mean what its user takes them to."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from tbopt.common.arrays import Array
from tbopt.problem.targets import Target
from tbopt.studies.calibration.posterior import Z95, Posterior
from tbopt.studies.calibration.sampling import Sample
from tbopt.text.suggestions import listing

# The chance that some row of a model that is right is called a miss.
_FALSE_ALARMS = 0.05
# A posterior presses on a prior if this share of it lies in one of the prior's tails of 2.5%.
_PRESSING = 0.3
# So many rows are one estimate if they stray from their neighbours by under this share of their errors.
_MANY_ROWS, _SMOOTH = 6, 1 / 3
# The share of the priors under which the model may fail without a word.
_FAILING = 0.05
# The medians fit poorly if this share of the draws fits better, and the middle one by this log-likelihood.
_BETTER_DRAWS, _BETTER_FIT = 0.95, 2.0


def misses(posterior: Posterior, points: Array, predicted: Sequence[Array]) -> Iterator[str]:
    """A warning for each target with a value that the posterior would hardly have predicted.

    The chance of a value below the one given is the mean of Phi(-r) over the draws' residuals r.
    """
    from scipy.special import ndtr

    least = _FALSE_ALARMS / 2 / sum(model.shape[1] for model in predicted)
    residuals = posterior.residuals(points, predicted)
    for (name, target), model, own in zip(posterior.targets.items(), predicted, residuals, strict=True):
        chances = np.minimum(np.nanmean(ndtr(own), axis=0), np.nanmean(ndtr(-own), axis=0))
        if count := int((chances < least).sum()):
            row = int(chances.argmin())
            low, high = np.nanquantile(model[:, row], [0.025, 0.975])
            more = f", and it misses {count - 1} more of its rows" if count > 1 else ""
            yield (
                f"The target {name} lies outside what the posterior predicts. At {target.times[row]:.10g} it "
                f"is {target.values[row]:.6g}, where the model gives {low:.4g} to {high:.4g}{more}. "
                "Check its units, and whether the priors or the other targets rule it out."
            )


def pressed_priors(posterior: Posterior, points: Array) -> Iterator[str]:
    for name, z in zip(posterior.names, points.T, strict=False):
        for side, word in ((-1, "lowest"), (1, "highest")):
            if (share := np.mean(side * z > Z95)) > _PRESSING:
                yield (
                    f"The posterior of {name} presses on the tail of its prior: {share:.0%} of it lies in "
                    f"the prior's {word} 2.5%. Check the prior, and widen it if such values are credible."
                )


def smooth_estimates(targets: Mapping[str, Target]) -> Iterator[str]:
    if smooth := {name: len(target.times) for name, target in targets.items() if _is_smooth(target)}:
        yield (
            f"The rows of {listing(f'{name} ({count})' for name, count in smooth.items())} lie on a far "
            "smoother curve than their ranges imply, as the yearly values of one estimate do. Each counts as "
            "independent evidence, so the intervals are too narrow. Keep two or three years, far apart."
        )


def _is_smooth(target: Target) -> bool:
    """Whether values lie much nearer to the line through their neighbours than independent errors would."""
    times, rows = np.unique(target.times, return_index=True)
    if len(times) < _MANY_ROWS or not (target.low or target.sd):
        return False
    values = np.array(target.values)[rows]
    values = np.log(values) if target.likelihood == "lognormal" else values
    errors = np.array(target.sd or np.subtract(target.high, target.low) / (2 * Z95))[rows]
    later = (times[1:-1] - times[:-2]) / (times[2:] - times[:-2])
    strays = values[1:-1] - (1 - later) * values[:-2] - later * values[2:]
    variances = errors[1:-1] ** 2 + ((1 - later) * errors[:-2]) ** 2 + (later * errors[2:]) ** 2
    return bool(np.mean(strays**2 / variances) < _SMOOTH**2)


def on_the_sample(posterior: Posterior, sample: Sample, draws: int) -> Iterator[str]:
    if sample.failing_share > _FAILING:
        yield (
            f"The model does not run under {sample.failing_share:.0%} of the priors' draws, as when a state "
            "starts below 0, grows without end or comes to no rest. The posterior leaves those values out."
        )
    if sample.fault:
        return
    if sample.ess.min() < draws:
        yield (
            f"The sampling stopped early, so the {draws} draws are worth only {sample.ess.min():.0f} "
            "independent ones. Raise --time-limit, or ask for fewer."
        )
    (fit,) = posterior.log_likelihood(np.median(sample.points, axis=0)[None], sample.effort)
    if np.mean(sample.fits > fit) > _BETTER_DRAWS and np.median(sample.fits) > fit + _BETTER_FIT:
        yield (
            "The medians, taken together, fit the targets worse than the draws do, since the posterior is "
            "curved or has several modes. Plan with the draws, as `tbopt robust` does with --draws."
        )
