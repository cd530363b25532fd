"""What makes two runs the same study: the heading of its file of rows."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from tbopt.problem import Problem, schema
from tbopt.solution.method import Settings
from tbopt.studies.batch.cases import Case
from tbopt.version import FORMAT, __version__

# The last bits of exp and log differ between machines and between releases of NumPy. Numbers that agree to
# this many digits are the same to a study, whose tightest tolerance is coarser.
_DIGITS = 12
_IDLE = (*schema.TEXTS, "labels", "uncertainty")
WORDS = {
    "study": "kind of study",
    "problem": "problem",
    "seed": "seed",
    "points": "set of points",
    "tolerance": "tolerance",
    "search": "setting of --search",
}


def heading_of(
    study: str, problem: Problem, points: Sequence[Case], settings: Settings, seed: int | None
) -> dict[str, Any]:
    """What changes no row is left out: labels, descriptions, and the spread of parameters."""
    tables = _tables(problem)
    changes = [(point.values, point.off) for point in sorted(points, key=lambda point: point.index)]
    return {
        "format": FORMAT,
        "version": __version__,
        "study": study,
        "problem": _digest(tables),
        "points": _digest(changes),
        "rounded": {"problem": _digest(_rounded(tables)), "points": _digest(_rounded(changes))},
        "size": len(points),
        "outputs": list(problem.equations.outputs),
        "seed": None if seed is None else int(seed),
        "tolerance": float(settings.tolerance),
        "search": settings.search,
    }


def differences(saved: Mapping[str, Any], heading: Mapping[str, Any]) -> list[str]:
    """The keys of `WORDS` in which a saved heading is that of another study."""
    # A heading need not name the search. Its rows are then kept under either setting.
    saved = {"search": heading["search"], **saved}
    rounded = saved["rounded"] if isinstance(saved.get("rounded"), dict) else {}
    alike = [key for key, digest in heading["rounded"].items() if rounded.get(key) == digest]
    if _rounded(saved.get("tolerance")) == _rounded(heading["tolerance"]):
        alike.append("tolerance")
    return [key for key in WORDS if key not in alike and saved.get(key) != heading[key]]


def is_of(saved: Mapping[str, Any], problem: Problem) -> bool:
    """Whether a saved heading is that of a study of `problem`."""
    tables = _tables(problem)
    digests = (saved["problem"], saved.get("rounded", {}).get("problem"))
    return _digest(tables) in digests or _digest(_rounded(tables)) in digests


def _tables(problem: Problem) -> dict[str, Any]:
    return {key: table for key, table in problem.to_dict().items() if key not in _IDLE}


def same_values(saved: Any, values: Mapping[str, float]) -> bool:
    """Whether a saved row's values are these, but for rounding."""
    return (
        isinstance(saved, dict)
        and saved.keys() == values.keys()
        and all(isinstance(value, int | float) for value in saved.values())
        and all(math.isclose(saved[name], values[name], rel_tol=10.0 ** (1 - _DIGITS)) for name in values)
    )


def _rounded(data: Any) -> Any:
    if isinstance(data, int | float) and not isinstance(data, bool):
        return float(f"{data:.{_DIGITS}g}") + 0.0
    if isinstance(data, Mapping):
        return {key: _rounded(value) for key, value in data.items()}
    return [_rounded(item) for item in data] if isinstance(data, list | tuple) else data


def _digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()
