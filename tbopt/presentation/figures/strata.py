"""How the strata of one quantity are told apart in one panel.

A stratum's labels run from dark to light, so their order survives in grey, and a few get markers too. Where
several strata vary, the longest has the colours and the others the markers. Dashes are left for the runs.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes

from tbopt.expressions.names import split_name
from tbopt.presentation.figures import style
from tbopt.problem import Problem
from tbopt.problem.shown import Place

# One for each stratum, with the stretch of it that shows on white and differs from a black total.
_RAMPS = (("viridis", 0.08, 0.88), ("plasma", 0.05, 0.85), ("copper", 0.3, 1.0))
_MOST_NAMED = 24


def families(problem: Problem, names: Iterable[str], namespace: str = "") -> dict[str, list[str]]:
    """`names` by the panel that they share: a family's, or a name's own."""
    grouped: dict[str, list[str]] = {}
    for name in names:
        family = split_name(name)[0]
        grouped.setdefault(family if place_of(problem, name, namespace) else name, []).append(name)
    return {entries[0] if len(entries) == 1 else family: entries for family, entries in grouped.items()}


def place_of(problem: Problem, name: str, namespace: str = "") -> Place:
    family, labels = split_name(name)
    indexed = problem.equations.strata.families
    strata = indexed.get(namespace + family) or indexed.get(family, ())
    return tuple(zip(strata, labels, strict=True)) if len(strata) == len(labels) else ()


def looks(axes: Axes, strata: Mapping[str, Sequence[str]], places: Sequence[Place]) -> list[dict[str, Any]]:
    """Keywords for `Axes.plot` for each of `places`. Their key is added to the panel's legend entries."""
    varying = [i for i in range(len(places[0])) if len({place[i] for place in places}) > 1] or [0]
    first = max(varying, key=lambda i: len(strata[places[0][i][0]]))
    stratum = places[0][first][0]
    labels, (ramp, dark, light) = strata[stratum], _RAMPS[list(strata).index(stratum) % len(_RAMPS)]
    marked = len(varying) == 1 and len(labels) <= len(style.MARKERS)
    coloured: dict[str, dict[str, Any]] = {
        label: {"color": colormaps[ramp](dark + (light - dark) * i / max(len(labels) - 1, 1))}
        | (_marker(i, len(labels)) if marked else {})
        for i, label in enumerate(labels)
    }
    drawn = list(dict.fromkeys(place[first][1] for place in places))
    for label in dict.fromkeys([*drawn[:: math.ceil(len(drawn) / _MOST_NAMED)], drawn[-1]]):
        key(axes, _words([(stratum, label)]), **coloured[label])

    rests = [tuple(place[i] for i in varying if i != first) for place in places]
    kinds = list(dict.fromkeys(filter(None, rests)))
    markers = {
        kind: _marker(i, len(kinds)) for i, kind in enumerate(kinds) if len(kinds) <= len(style.MARKERS)
    }
    for kind, marker in markers.items():
        key(axes, f"{_words(kind)} (each {style.safe(stratum)})", color=style.GREY, linestyle="", **marker)
    thin = {"linewidth": 1.1 if len(places) <= len(style.MARKERS) else 0.8}
    return [
        coloured[place[first][1]] | markers.get(rest, {}) | thin
        for place, rest in zip(places, rests, strict=True)
    ]


def looks_of(axes: Axes, problem: Problem, names: Iterable[str], namespace: str = "") -> list[dict[str, Any]]:
    """Keywords for `Axes.plot` for some entries of a family, as from `looks`."""
    return looks(axes, problem.strata, [place_of(problem, name, namespace) for name in names])


def as_dots(look: dict[str, Any]) -> dict[str, Any]:
    """One of `looks`, for points that no line joins."""
    return {"marker": "o", "markersize": 2.5} | look | {"linestyle": "", "markevery": None}


def key(axes: Axes, label: str, **look: Any) -> None:
    """An entry of the legend that is no curve."""
    axes.plot([], [], label=label, gid=style.KEY, **style.mixed({"linewidth": 1.3}, look, markevery=None))


def _marker(index: int, count: int) -> dict[str, Any]:
    """Markers for one of `count` curves, each at other places, so that curves which coincide all show."""
    spacing = 0.28
    return {
        "marker": style.MARKERS[index],
        "markersize": 3,
        "markevery": (spacing * (index + 1) / (count + 1), spacing),
    }


def _words(place: Iterable[tuple[str, str]]) -> str:
    """A place as text for a legend. A bare number gets its stratum's name, to say what it counts."""
    return style.safe(
        ", ".join(f"{stratum} {label}" if label.isdigit() else label for stratum, label in place)
    )
