"""10,000 random paths of the Malang model, at both of the paper's noise levels: seconds and peak memory."""

import resource
import sys
import time

import tbopt

PATHS = 10_000


def peak_megabytes() -> float:
    """The most memory that this process has held, imports included."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def main() -> None:
    problem = tbopt.load("malang", scenario="stochastic")
    print("sigma   paths  steps  broken  seconds  CPU seconds  peak MB")
    for sigma in (0.1, 0.6):
        wall, cpu = time.perf_counter(), time.process_time()
        result = tbopt.simulate(problem.with_values(sigma=sigma), paths=PATHS)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(
            f"{sigma:5g} {PATHS:7d} {result.steps:6d} {result.broken_paths:7d} {wall:8.2f} {cpu:12.2f} "
            f"{peak_megabytes():8.0f}"
        )


if __name__ == "__main__":
    main()
