"""Four ways to the same accuracy on the five papers, and each one's error against its time."""

import math
import statistics
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import tbopt
from benchmarks import figures
from benchmarks.findings import Findings, Measure, WrongAnswerError, table
from benchmarks.optima import ACCURACY, OPTIMA, error
from benchmarks.timing import interleaved
from benchmarks.tuning import peer_run, stored, textbook_run

DIRECT, SWEEP, TEXTBOOK, YAPSS = CONTENDERS = ("tbopt direct", "tbopt sweep", "textbook sweep", "YAPSS")
# The slower, the faster, and the ratio that must be reached and that is aimed at.
_RACES = ((YAPSS, DIRECT, 1.5, 3), (TEXTBOOK, DIRECT, 8, 20), (TEXTBOOK, SWEEP, 5, 20))
_TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
_FINENESS = (1 / 8, 1 / 4, 1 / 2, 1, 2, 4)
_INCLUDED = """\
- tbopt, by either method: `tbopt.load` and `tbopt.solve` at their defaults. That is reading and parsing
  the file, building the model, guessing, solving, refining, checking, and the run without control.
  Only tables of quadrature nodes outlive a run, as they do in YAPSS.
- The textbook sweep: its sweeps from a control of 0 (or the nearest bound), and one more RK4 pass for the
  objective. Deriving the adjoints and the control law is not counted.
- YAPSS: stating the problem, differentiating it and one solve on one mesh. Simulating its guess, which
  also gives its scaling, is not counted.
- Neither rival checks its answer. Both are given settings that a search found with the optimum in hand,
  and that search is not counted. Imports are counted for nobody."""


def tbopt_run(paper: str, **options: object) -> float:
    """The objective, or NaN if it is not verified."""
    try:
        return tbopt.solve(tbopt.load(paper), **options).objective
    except tbopt.SolveError:
        return math.nan


def equal_accuracy(repeats: int) -> Findings:
    runs = {(paper, name): run for paper in OPTIMA for name, run in _contenders(paper).items()}
    timed = interleaved(runs, repeats)
    errors = {key: max(error(key[0], objective) for objective in timed[key].results) for key in runs}
    for (paper, name), miss in errors.items():
        if miss > ACCURACY:
            remedy = " Run again with --search." if name in (TEXTBOOK, YAPSS) else ""
            raise WrongAnswerError(f"{name} missed the optimum of {paper} by {miss:.1e}.{remedy}")

    ratios = {
        (slow, fast): [timed[paper, slow].seconds / timed[paper, fast].seconds for paper in OPTIMA]
        for slow, fast, _, _ in _RACES
    }
    means = {race: statistics.geometric_mean(values) for race, values in ratios.items()}
    times = [
        [paper, *(f"{1e3 * timed[paper, c].seconds:.0f} ({errors[paper, c]:.1e})" for c in CONTENDERS)]
        for paper in OPTIMA
    ]
    gains = [[paper, *(f"{own[i]:.2f}" for own in ratios.values())] for i, paper in enumerate(OPTIMA)]
    gains.append(["geometric mean", *(f"{mean:.2f}" for mean in means.values())])
    settings = [[paper, stored(paper).textbook, stored(paper).yapss] for paper in OPTIMA]
    return Findings(
        "The five papers at equal accuracy",
        [
            f"Milliseconds of CPU time, the median of {repeats} warm runs taken in turn. In brackets is the "
            f"objective's relative error, which every run kept within {ACCURACY:g}.",
            table(["problem", *CONTENDERS], times),
            table(["problem", *(f"{slow} ÷ {fast}" for slow, fast in ratios)], gains),
            "What each time includes:",
            _INCLUDED,
            table(["problem", TEXTBOOK, YAPSS], settings),
        ],
        [
            Measure(f"{fast} against {slow}, geometric mean", means[slow, fast], "{} times faster", must, aim)
            for slow, fast, must, aim in _RACES
        ],
    )


def error_against_time(repeats: int) -> Findings:
    curves: dict[str, dict[str, list[figures.Trial]]] = {}
    for paper in OPTIMA:
        for run in _contenders(paper).values():
            run()
        runs = {(name, rung): run for name, rung, run in _ladders(paper)}
        curves[paper] = {name: [] for name in CONTENDERS}
        for (name, rung), timed in interleaved(runs, repeats, warm_up=False).items():
            miss = max(error(paper, objective) for objective in timed.results)
            raced = rung == (ACCURACY if name in (DIRECT, SWEEP) else 1)
            curves[paper][name].append(figures.Trial(timed.seconds, miss, raced))
    rows = [
        [paper, name, ", ".join(map(_worded, trials))]
        for paper, own in curves.items()
        for name, trials in own.items()
    ]
    return Findings(
        "Error against time",
        [
            f"tbopt at tolerances from {_TOLERANCES[0]:g} to {_TOLERANCES[-1]:g}. The rivals on grids from "
            f"{_FINENESS[0]:g} to {_FINENESS[-1]:g} times as fine as their tuned ones, with stops to match. "
            f"Medians of {repeats} runs; a dash is a run that failed.",
            table(["problem", "method", "milliseconds (error), from coarse to fine"], rows),
        ],
        figures={"error-against-time": figures.error_against_time(curves)},
    )


def _contenders(paper: str) -> dict[str, Callable[[], float]]:
    rivals = stored(paper)
    return {
        DIRECT: partial(tbopt_run, paper),
        SWEEP: partial(tbopt_run, paper, method="sweep"),
        TEXTBOOK: textbook_run(paper, rivals.textbook),
        YAPSS: peer_run(paper, rivals.yapss),
    }


def _ladders(paper: str) -> Iterator[tuple[str, float, Callable[[], float]]]:
    """Each contender from coarse to fine: its name, its tolerance or fineness, and its run."""
    for tolerance in _TOLERANCES:
        yield DIRECT, tolerance, partial(tbopt_run, paper, tolerance=tolerance)
        yield SWEEP, tolerance, partial(tbopt_run, paper, method="sweep", tolerance=tolerance)
    sweep, peer = stored(paper).textbook, stored(paper).yapss
    for fineness in _FINENESS:
        # The error of a grid falls with about the fourth power of its spacing, and the stops follow it.
        gain = fineness**-4
        steps, segments = round(sweep.steps * fineness), round(peer.segments * fineness)
        stop, tolerance = min(sweep.stop * gain, max(sweep.stop, 0.3)), min(peer.tolerance * gain, 1e-2)
        yield TEXTBOOK, fineness, textbook_run(paper, replace(sweep, steps=steps, stop=stop))
        if peer.segments * fineness >= 1:
            yield YAPSS, fineness, peer_run(paper, replace(peer, segments=segments, tolerance=tolerance))


def _worded(trial: figures.Trial) -> str:
    return f"{1e3 * trial.seconds:.0f} ({trial.error:.0e})" if math.isfinite(trial.error) else "–"
