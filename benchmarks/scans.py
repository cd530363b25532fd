"""A weight scan against separate solves on one core, and the peak memory of a large scan."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass

import numpy as np

import tbopt

WEIGHTS = {"two-strain": "C1", "indonesia": "c1", "vaccination": "phi", "tb-hiv": "A", "malang": "w1"}


@dataclass(frozen=True)
class ScanCost:
    """CPU seconds both ways, and the largest relative difference between their objectives."""

    scan_seconds: float
    separate_seconds: float
    failed: int
    gap: float

    @property
    def ratio(self) -> float:
        return self.separate_seconds / self.scan_seconds


def scan_against_solves(name: str, points: int = 200, every: int = 1) -> ScanCost:
    """Take a paper's weight from a tenth of its value to ten times it, evenly in the logarithm.

    With `every` above 1 only each such point is solved separately, and that time is scaled up.
    """
    problem, weight = tbopt.load(name), WEIGHTS[name]
    values = problem.parameters[weight] * np.geomspace(0.1, 10, points)
    # Neither side should pay for loading IPOPT.
    tbopt.solve(problem)
    started = time.process_time()
    scan = tbopt.scan(problem, {weight: values}, jobs=1, progress=False)
    scanned = time.process_time()
    separate = [tbopt.solve(problem.with_values({weight: value})).objective for value in values[::every]]
    separate_seconds = (time.process_time() - scanned) * points / len(separate)
    gap = np.nanmax(np.abs(np.divide([row.objective for row in scan.rows[::every]], separate) - 1))
    return ScanCost(scanned - started, separate_seconds, scan.failed, float(gap))


def large_scan(side: int = 100) -> tuple[float, float]:
    """Seconds and peak megabytes of the command on a square grid, in one process, saving rows and figures."""
    grid = ["--vary", f"C1=10:1000:{side}:log", "--vary", f"C2=50:5000:{side}:log"]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "tbopt", "scan", "two-strain", *grid, "--jobs", "1", "--out", folder]
        started = time.perf_counter()
        with subprocess.Popen([*command, "--json"], stdout=subprocess.DEVNULL) as process:
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise RuntimeError(f"The scan ended with status {os.waitstatus_to_exitcode(status)}.")
    return time.perf_counter() - started, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=1, help="solve only each such point separately")
    parser.add_argument(
        "--side", type=int, default=100, help="values of each name in the large scan; 0 skips it"
    )
    options = parser.parse_args()
    print("200 points    weight  scan (s)  separate (s)  ratio  failed  largest gap")
    for name, weight in WEIGHTS.items():
        cost = scan_against_solves(name, every=options.every)
        print(
            f"{name:13} {weight:7} {cost.scan_seconds:8.2f} {cost.separate_seconds:13.2f} {cost.ratio:6.1f} "
            f"{cost.failed:7d} {cost.gap:12.1e}",
            flush=True,
        )
    if options.side:
        seconds, megabytes = large_scan(options.side)
        print(f"{options.side**2} points of two-strain: {seconds:.1f} s, {megabytes:.0f} MB at the peak")


if __name__ == "__main__":
    main()
