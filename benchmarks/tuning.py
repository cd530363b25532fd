"""The search for each rival's cheapest settings. It knows the optimum, which no user would."""

import itertools
import json
import math
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks import peer, textbook
from benchmarks.equations import plain_model
from benchmarks.optima import ACCURACY, error
from benchmarks.peer import PeerSettings
from benchmarks.textbook import SweepSettings
from benchmarks.timing import interleaved

STORE = Path(__file__).with_name("rivals.json")
_STEPS = np.unique(np.geomspace(16, 4096, 115).round().astype(int)).tolist()
_SETTLED = 1e-6
_POINTS = (3, 4, 5, 6, 8, 10, 14)
_SEGMENTS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 32, 40)
_FEWEST_NODES = 12
_TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
# The search goes on to meshes this much larger than the first that was accurate.
_BEYOND = 1.4
_FINALISTS = 4


@dataclass(frozen=True)
class Rivals:
    textbook: SweepSettings
    yapss: PeerSettings


def stored(paper: str) -> Rivals:
    entry = json.loads(STORE.read_text())[paper]
    return Rivals(SweepSettings(**entry["textbook"]), PeerSettings(**entry["yapss"]))


def search_and_store(paper: str) -> Rivals:
    rivals = Rivals(cheapest_sweep(paper), cheapest_peer(paper))
    entries = json.loads(STORE.read_text()) if STORE.exists() else {}
    STORE.write_text(json.dumps(entries | {paper: asdict(rivals)}, indent=2) + "\n")
    return rivals


def textbook_run(paper: str, settings: SweepSettings) -> Callable[[], float]:
    """What is timed of the textbook sweep: its equations are ready beforehand."""
    return partial(textbook.solve, plain_model(paper), settings)


def peer_run(paper: str, settings: PeerSettings) -> Callable[[], float]:
    """What is timed of YAPSS: its equations and its simulated guess are ready beforehand."""
    return partial(peer.solve, plain_model(paper), _guess(paper, settings.level), settings)


def cheapest_sweep(paper: str) -> SweepSettings:
    """The steps and the stop that reach the accuracy with the fewest steps over all sweeps."""
    work: dict[SweepSettings, int] = {}
    for steps in _STEPS:
        if work and steps > _BEYOND * next(iter(work)).steps:
            break
        if found := _loosest_stop(paper, steps):
            stop, sweeps = found
            work[SweepSettings(steps, stop)] = steps * sweeps
    if not work:
        raise RuntimeError(f"The textbook sweep does not reach {ACCURACY:g} on {paper}.")
    return min(work, key=work.__getitem__)


def cheapest_peer(paper: str) -> PeerSettings:
    """First the mesh and the spectral method, then IPOPT's options and the guess on the best of those."""
    meshes = _fastest(paper, _accurate_meshes(paper), repeats=3)
    varied = [
        _loosest_tolerance(paper, replace(mesh, barrier=barrier, level=level))
        for mesh in meshes[:_FINALISTS]
        for barrier in ("adaptive", "monotone")
        for level in (0.1, 0.5, 0.9)
    ]
    finalists = _fastest(paper, filter(None, varied), repeats=3)[:_FINALISTS]
    plain = [replace(settings, lean=False) for settings in finalists]
    return _fastest(paper, finalists + [s for s in plain if _accurate(paper, s)], repeats=7)[0]


@cache
def _guess(paper: str, level: float) -> peer.Guess:
    return peer.simulated_guess(plain_model(paper), level)


def _loosest_stop(paper: str, steps: int) -> tuple[float, int] | None:
    """A stop that ends at the first accurate sweep that any stop can end at, and that sweep's number."""
    model, smallest = plain_model(paper), math.inf
    for number, (change, controls) in enumerate(textbook.sweeps(model, steps, SweepSettings.relaxation), 1):
        # Rounded, and with room for another machine's last digits.
        stop = float(f"{1.01 * change:.3g}")
        with np.errstate(all="ignore"):
            if stop < smallest and error(paper, textbook.objective(model, controls)) <= ACCURACY:
                return stop, number
        if change < _SETTLED:
            break
        smallest = min(smallest, change)
    return None


def _accurate_meshes(paper: str) -> list[PeerSettings]:
    found: list[PeerSettings] = []
    for segments, points in sorted(itertools.product(_SEGMENTS, _POINTS), key=math.prod):
        if found and segments * points > _BEYOND * found[0].segments * found[0].points:
            break
        if segments * points >= _FEWEST_NODES:
            gradings = peer.GRADINGS if segments > 1 else ["uniform"]
            tried = [PeerSettings(m, segments, points, g) for m in ("lgr", "lgl", "lg") for g in gradings]
            found += [settings for settings in tried if _accurate(paper, settings)]
    if not found:
        raise RuntimeError(f"YAPSS does not reach {ACCURACY:g} on {paper}.")
    return found


def _loosest_tolerance(paper: str, settings: PeerSettings) -> PeerSettings | None:
    tried = (replace(settings, tolerance=tolerance) for tolerance in _TOLERANCES)
    return next((each for each in tried if _accurate(paper, each)), None)


def _accurate(paper: str, settings: PeerSettings) -> bool:
    return error(paper, peer_run(paper, settings)()) <= ACCURACY


def _fastest(paper: str, candidates: Iterable[PeerSettings], repeats: int) -> list[PeerSettings]:
    timed = interleaved({each: peer_run(paper, each) for each in candidates}, repeats, warm_up=False)
    return sorted(timed, key=lambda each: timed[each].seconds)
