"""`robust` on two-strain with uncertain transmission: its time and memory as the draws grow."""

import contextlib
import json
import statistics
import sys
import threading
import time
from typing import NamedTuple

import numpy as np
import psutil

import tbopt
from benchmarks.findings import Findings, Measure, WrongAnswerError, table
from benchmarks.footprint import fresh_process
from benchmarks.optima import ACCURACY
from benchmarks.paths import peak_megabytes

_FEW, _MANY = 20, 200
_RATES, _SPREAD = ("beta1", "beta2"), 0.2
# So many draws are simulated again, outside the timing.
_RERUNS = 3
_SAMPLE_SECONDS = 0.25


class _Job(NamedTuple):
    """`jobs` is None for the default, which gives the single draws to all cores."""

    draws: int
    informed: bool
    jobs: int | None

    @property
    def way(self) -> str:
        if not self.informed:
            return "without perfect information"
        return "in one process" if self.jobs else "at the defaults"


def robust_draws(repeats: int) -> Findings:
    ways = ((True, None), (True, 1), (False, 1))
    runs = {_Job(count, *way): [] for way in ways for count in (_FEW, _MANY)}
    for _ in range(repeats):
        for job, own in runs.items():
            started = time.perf_counter()
            own.append(json.loads(fresh_process(__name__, json.dumps(job))))
            own[-1]["seconds"] = time.perf_counter() - started
            if fault := own[-1]["fault"]:
                raise WrongAnswerError(f"With {job.draws} draws, {fault}.")
    keys = {"seconds": ".2f", "megabytes": ".0f", "objective": ".2f"}
    costs = {
        job: {key: statistics.median(run[key] for run in own) for key in keys} for job, own in runs.items()
    }
    rows = [[job.draws, job.way, *map(format, own.values(), keys.values())] for job, own in costs.items()]
    measures = []
    for way in ways:
        few, many = (costs[_Job(count, *way)] for count in (_FEW, _MANY))
        name = f"`robust` {_Job(_MANY, *way).way}"
        measures += [
            Measure(f"{name}, {_MANY} draws: time", many["seconds"], "{} s", 15, at_most=True),
            Measure(f"{name}, {_MANY} draws: memory", many["megabytes"] / 1e3, "{} GB", 1, at_most=True),
        ]
        measures += [
            Measure(
                f"{name}, ten times the draws: {word}",
                many[key] / few[key],
                "{} times as much",
                15,
                at_most=True,
            )
            for word, key in (("time", "seconds"), ("memory", "megabytes"))
        ]
    return Findings(
        "One policy for many draws",
        [
            "`robust` on two-strain, with `beta1` and `beta2` lognormal about the paper's values (sd "
            f"{_SPREAD} of the log). The wall time and the peak memory are those of a whole fresh process, "
            f"imports included: the median of {repeats} runs taken in turn. The memory is its own peak plus "
            f"the most that its workers held together, sampled every {_SAMPLE_SECONDS} s. "
            "Each policy is verified, does no worse than the best guess's, does no better in any "
            f"draw than that draw's own optimum where it is known, and costs the same when {_RERUNS} of "
            "the draws are simulated again.",
            table(["draws", "run", "wall time (s)", "peak memory (MB)", "mean objective"], rows),
        ],
        measures,
    )


def _fault(result: "tbopt.Robust", count: int, informed: bool) -> str:
    objectives = np.array([row.objective for row in result.rows])
    if result.status != "optimal":
        return f"the policy ended {result.status}"
    if len(objectives) != count or not abs(objectives.mean() / result.objective - 1) <= ACCURACY:
        return "the objective is not the mean over the draws"
    if not result.objective <= result.nominal_objective * (1 + ACCURACY):
        return "the policy for the best guess does better"
    if informed and not all(row.own_optimum <= row.objective * (1 + ACCURACY) for row in result.rows):
        return "a draw's own optimum is missing or beaten"
    for row in result.rows[:_RERUNS]:
        again = tbopt.simulate(result.problem.with_values(row.values), controls=result.solution)
        if not abs(again.objective / row.objective - 1) <= ACCURACY:
            return "a draw costs something else when it is simulated again"
    return ""


def _sample_workers(megabytes: list[float]) -> None:
    """The system's own figure for children will not do, since a child inherits its parent's peak."""
    while True:
        time.sleep(_SAMPLE_SECONDS)
        with contextlib.suppress(psutil.NoSuchProcess):
            megabytes.append(sum(child.memory_info().rss for child in psutil.Process().children()) / 1e6)


def main() -> None:
    samples = [0.0]
    threading.Thread(target=_sample_workers, args=(samples,), daemon=True).start()
    count, informed, jobs = json.loads(sys.argv[1])
    paper = tbopt.load("two-strain")
    uncertainty = {name: {"lognormal": [paper.parameters[name], _SPREAD]} for name in _RATES}
    problem = tbopt.Problem.from_dict(paper.to_dict() | {"uncertainty": uncertainty})
    try:
        result = tbopt.robust(problem, count, perfect_information=informed, jobs=jobs, progress=False)
    except tbopt.SolveError as failure:
        result = failure.solution
    cost = {"megabytes": peak_megabytes() + max(samples), "objective": result.objective}
    print(json.dumps(cost | {"fault": _fault(result, count, informed)}))


if __name__ == "__main__":
    main()
