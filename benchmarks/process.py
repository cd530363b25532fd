"""The whole `tbopt solve` process against one that only imports CasADi."""

import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import sysconfig
import tempfile
import time

from benchmarks.findings import Findings, Measure, WrongAnswerError, table
from benchmarks.optima import ACCURACY, error

_PAPER = "two-strain"
_SOLVE, _IMPORT = f"`tbopt solve {_PAPER} --json`", '`python -c "import casadi"`'


def whole_process(repeats: int) -> Findings:
    script = shutil.which("tbopt", path=sysconfig.get_path("scripts"))
    commands = {
        _SOLVE: [*([script] if script else [sys.executable, "-m", "tbopt"]), "solve", _PAPER, "--json"],
        _IMPORT: [sys.executable, "-c", "import casadi"],
    }
    samples: dict[str, list[tuple[float, float]]] = {name: [] for name in commands}
    with tempfile.TemporaryDirectory() as folder:
        # An installed package has its bytecode compiled. Here the first round does that, and is left out.
        environment = {**os.environ, "PYTHONPYCACHEPREFIX": folder}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        for _ in range(1 + repeats):
            for name, command in commands.items():
                wall, cpu = time.perf_counter(), _cpu_of_children()
                done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
                samples[name].append((time.perf_counter() - wall, _cpu_of_children() - cpu))
                if done.returncode or (name == _SOLVE and not _accurate(done.stdout)):
                    raise WrongAnswerError(f"{name} failed or missed the optimum. {done.stderr}")
    medians = {
        name: [statistics.median(column) for column in zip(*own[1:], strict=True)]
        for name, own in samples.items()
    }
    ratios = [solve / bare for solve, bare in zip(medians[_SOLVE], medians[_IMPORT], strict=True)]
    rows = [[name, *(f"{1e3 * seconds:.0f}" for seconds in own)] for name, own in medians.items()]
    return Findings(
        "The whole process",
        [
            f"From start to exit, with bytecode cached: medians of {repeats} runs taken in turn.",
            table(["command", "wall (ms)", "CPU (ms)"], [*rows, ["ratio", *(f"{r:.2f}" for r in ratios)]]),
        ],
        [Measure(f"{_SOLVE} against {_IMPORT}", ratios[1], "{} times as long", 5, 3, at_most=True)],
    )


def _accurate(document: str) -> bool:
    return error(_PAPER, json.loads(document)["objective"]) <= ACCURACY


def _cpu_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
