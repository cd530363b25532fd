"""Timing several contenders so that whatever else the machine does falls on all of them alike."""

import gc
import statistics
import time
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)
Result = TypeVar("Result")


@dataclass(frozen=True)
class Timed(Generic[Result]):
    """The median CPU time of some runs, and what each of them returned."""

    seconds: float
    results: tuple[Result, ...]


def cpu_seconds(run: Callable[[], Result]) -> tuple[float, Result]:
    started = time.process_time()
    result = run()
    return time.process_time() - started, result


def interleaved(
    runs: Mapping[Key, Callable[[], Result]], repeats: int, *, warm_up: bool = True
) -> dict[Key, Timed[Result]]:
    """After one untimed round, run all in turn `repeats` times, each round starting one further along."""
    keys = list(runs)
    for key in keys if warm_up else ():
        runs[key]()
    # Nobody should pay for the collector looking through another's imports, or clearing another's litter.
    gc.collect()
    gc.freeze()
    samples: dict[Key, list[tuple[float, Result]]] = {key: [] for key in keys}
    for number in range(repeats):
        first = number % len(keys)
        for key in keys[first:] + keys[:first]:
            gc.collect()
            samples[key].append(cpu_seconds(runs[key]))
    gc.unfreeze()
    return {
        key: Timed(statistics.median(seconds for seconds, _ in own), tuple(result for _, result in own))
        for key, own in samples.items()
    }
