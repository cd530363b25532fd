"""Readers of the results about a model itself: its equilibria, its fit to data and its conditions."""

import csv
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from tbopt.analysis.branches import Branches
from tbopt.analysis.portrait import Portrait
from tbopt.analysis.result import Analysis
from tbopt.common.arrays import Array
from tbopt.fitting import Fit, Observation
from tbopt.fitting.bands import Band
from tbopt.studies.saved.restoring import restored
from tbopt.studies.saved.source import Source
from tbopt.text.files import read_text

if TYPE_CHECKING:
    from tbopt.derivation import Derivation

_BAND_COLUMNS = ("t", "fitted", "low", "high", "new_low", "new_high")


@dataclass(frozen=True, eq=False)
class _SavedOutlook:
    """What a fit asks of its `Outlook`, which would need the data file to work it out again."""

    draws: Array | None
    saved: dict[str, Band]
    converted: bool = True

    def bands(self) -> dict[str, Band]:
        return self.saved


def analysis(source: Source) -> Analysis:
    problem, saved = source.problem, source.document
    given = frozenset(
        name for name, value in saved["controls"].items() if value != problem.controls[name].baseline
    )
    return restored(Analysis, saved, problem=problem, _given=given)


def branches(source: Source) -> Branches:
    saved = source.document["branches"]
    keys = {"values": "value", "r0": "r0", "equilibria": "equilibria"}
    columns = {field: [row[key] for row in saved["rows"]] for field, key in keys.items()}
    return restored(Branches, saved | columns, problem=source.problem)


def portrait(source: Source) -> Portrait:
    saved = source.document
    return restored(Portrait, saved["portrait"] | {"equilibria": saved["equilibria"]}, problem=source.problem)


def derivation(source: Source) -> "Derivation":
    """The conditions follow from the problem alone, with no solve."""
    from tbopt.derivation import derive

    return derive(source.problem)


def fit(source: Source) -> Fit:
    saved = source.document
    observations = {
        name: restored(Observation, own, curve=np.array([own["time"], own["fitted"]], float).T)
        for name, own in saved["observations"].items()
    }
    # The first release fitted by least squares alone.
    earlier = {
        "likelihood": dict.fromkeys(observations, "normal"),
        "dispersion": dict.fromkeys(observations),
        "profiles": {},
        **dict.fromkeys(("log_likelihood", "aic", "r0", "r0_interval")),
    }
    ranges: dict[str, Any] = {
        key: {name: _ends(*ends) for name, ends in saved[key].items()} for key in ("bounds", "intervals")
    }
    draws = np.array(list(saved["draws"].values()), float).T if saved.get("draws") else None
    outlook = _SavedOutlook(draws, _bands(source, observations))
    return restored(
        Fit,
        earlier | dict(saved),
        problem=source.problem,
        observations=observations,
        _outlook=outlook,
        **ranges,
    )


def _ends(low: float | None, high: float | None) -> tuple[float, float]:
    return -math.inf if low is None else low, math.inf if high is None else high


def _bands(source: Source, observations: Mapping[str, Observation]) -> dict[str, Band]:
    """From their table. Without it there is only the fitted curve, at the times of the data."""
    file = source.beside("-bands.csv")
    if not file.is_file():
        return {
            name: Band(own.time, own.fitted, *np.full((2, 2, len(own.time)), np.nan))
            for name, own in observations.items()
        }
    tables: dict[str, list[list[float]]] = {}
    for row in csv.DictReader(read_text(file).splitlines()):
        tables.setdefault(row["expression"], []).append([float(row[name] or "nan") for name in _BAND_COLUMNS])
    columns = (np.array(table).T for table in tables.values())
    return {
        name: Band(own[0], own[1], own[2:4], own[4:]) for name, own in zip(observations, columns, strict=True)
    }
