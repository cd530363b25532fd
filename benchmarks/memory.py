"""What delays and a fractional order add to a solve: its time beside the ordinary form's, and its memory."""

import math
import sys

import tbopt
from benchmarks.findings import Findings, Measure, WrongAnswerError, table
from benchmarks.footprint import fresh_process
from benchmarks.paths import peak_megabytes
from benchmarks.timing import interleaved


def _tuberculosis(cost: str, treated: str, early: str, late: str, **tables: object) -> dict:
    """Early and late latency, with a measure for each, among 30,000 people."""
    return {
        "horizon": 5,
        "states": {"S": 19_000, "L1": 9_000, "I": 1_250, "L2": 500},
        "controls": {"u1": {"bounds": [0, 1]}, "u2": {"bounds": [0, 1]}},
        "definitions": {"mu": "1/70", "R": "30000 - S - L1 - I - L2", "force": "I/300"},
        "dynamics": {
            "S": "mu*(30000 - S) - force*S",
            "L1": f"force*(S + (L2 + R)/4) - (14 + {early}/2 + mu)*L1",
            "I": f"0.6*L1 + 2e-4*L2 + 2e-5*R - 2*{treated} - mu*I",
            "L2": f"11.4*L1 - (force/4 + 1.0002 + {late}/2 + mu)*L2",
        },
        "objective": {"running": f"I + L2 + 50*({cost})"},
        **tables,
    }


# Each problem, the values that make it ordinary, and the optima of both, which other methods have found.
_PROBLEMS = {
    "three delays, bang-bang": (
        _tuberculosis("u1 + u2", "I(t - a)", "u1(t - b)", "u2(t - b)", parameters={"a": 0.1, "b": 0.2}),
        {"a": 0, "b": 0},
        (26788.243, 28390.732),
    ),
    "order 0.9": (
        _tuberculosis("u1^2 + u2^2", "I", "u1", "u2", order=0.9),
        {"order": 1},
        (32426.66, 28382.368),
    ),
}


def memory(repeats: int) -> Findings:
    rows, measures = [], []
    for name, (data, ordinary, optima) in _PROBLEMS.items():
        timed = interleaved(
            {
                form: lambda data=data, values=values: (
                    tbopt.solve(tbopt.Problem.from_dict(data).with_values(values)).objective
                )
                for form, values in (("as written", {}), ("ordinary", ordinary))
            },
            repeats,
        )
        for run, optimum in zip(timed.values(), optima, strict=True):
            if not math.isclose(run.results[0], optimum, rel_tol=1e-6):
                raise WrongAnswerError(f"With {name}, the objective is {run.results[0]} and not {optimum}.")
        written, plain = (run.seconds for run in timed.values())
        peak = float(fresh_process("benchmarks.memory", name))
        rows.append([name, f"{written:.2f}", f"{plain:.3f}", f"{written / plain:.1f}", f"{peak:.0f}"])
        measures += [
            Measure(f"{name}: time", written / plain, "{} times the ordinary form's", 30, at_most=True),
            Measure(f"{name}: memory", peak, "{} MB", 1000, at_most=True),
        ]
    text = (
        f"Each time is for loading and solving, and is the median of {repeats} runs taken in turn. The "
        "memory is the peak of a process that makes one solve."
    )
    header = ["TB with", "CPU time (s)", "ordinary form (s)", "ratio", "memory (MB)"]
    return Findings("Delays and a fractional order", [text, table(header, rows)], measures)


if __name__ == "__main__":
    tbopt.solve(tbopt.Problem.from_dict(_PROBLEMS[sys.argv[1]][0]))
    print(peak_megabytes())
