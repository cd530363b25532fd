"""Checked optimal control of tuberculosis and other compartmental models."""

import importlib
from typing import TYPE_CHECKING, Any

from tbopt.common.interrupts import interruptible
from tbopt.errors import ProblemError, SolveError
from tbopt.version import __version__

if TYPE_CHECKING:
    from tbopt.analysis import analyze
    from tbopt.derivation import derive
    from tbopt.evaluation import simulate
    from tbopt.fitting import fit
    from tbopt.presentation.figures.overlay import plot
    from tbopt.presentation.report import report
    from tbopt.problem import Problem, load, problems
    from tbopt.saved import read
    from tbopt.solution import Solution
    from tbopt.solving import solve
    from tbopt.studies.calibration import calibrate
    from tbopt.studies.compare import compare
    from tbopt.studies.robust import robust
    from tbopt.studies.scan import scan
    from tbopt.studies.sensitivity import sensitivity
    from tbopt.studies.strategies import strategies
    from tbopt.studies.tradeoff import tradeoff

# Each name is imported on first use, so that a command loads only what it needs.
_HOMES = {
    "Problem": "tbopt.problem",
    "load": "tbopt.problem",
    "problems": "tbopt.problem",
    "Solution": "tbopt.solution",
    "solve": "tbopt.solving",
    "compare": "tbopt.studies.compare",
    "simulate": "tbopt.evaluation",
    "derive": "tbopt.derivation",
    "sensitivity": "tbopt.studies.sensitivity",
    "scan": "tbopt.studies.scan",
    "strategies": "tbopt.studies.strategies",
    "tradeoff": "tbopt.studies.tradeoff",
    "robust": "tbopt.studies.robust",
    "analyze": "tbopt.analysis",
    "fit": "tbopt.fitting",
    "calibrate": "tbopt.studies.calibration",
    "read": "tbopt.saved",
    "plot": "tbopt.presentation.figures.overlay",
    "report": "tbopt.presentation.report",
}

__all__ = [
    "Problem",
    "ProblemError",
    "Solution",
    "SolveError",
    "__version__",
    "analyze",
    "calibrate",
    "compare",
    "derive",
    "fit",
    "load",
    "plot",
    "problems",
    "read",
    "report",
    "robust",
    "scan",
    "sensitivity",
    "simulate",
    "solve",
    "strategies",
    "tradeoff",
]


@interruptible
def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tbopt' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
