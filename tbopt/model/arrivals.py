"""When the jumps and pulses from before the start arrive in a run with delays.

A delayed baseline, series or formula of time brings in what it did before the start, where the model's own
breaks and forcing do not look. So for each lag, which is a delay or a sum of nested ones, an ordinary model
has all that is read so late, with t - lag for t. It is never run, and only its times are used.
"""

from collections import defaultdict
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from tbopt.expressions.names import FrozenMap
from tbopt.expressions.parser import constant
from tbopt.expressions.printing import expression_of
from tbopt.expressions.tree import Name, Node, Number, delayed_in, is_delayed, minus, plus, rebuilt
from tbopt.problem import Problem

if TYPE_CHECKING:
    from tbopt.model.model import Model


def lagged_models(problem: Problem) -> dict[float, "Model"]:
    """The model of each lag at which something is read that changes with time by itself."""
    from tbopt.model.building import model_of

    equations = problem.equations
    timed = equations.timed | equations.dependants(equations.baseline_curves)
    sources: dict[float, dict[Node, None]] = defaultdict(dict)
    pending = [(0.0, call) for _, call in equations.delayed]
    while pending:
        lag, call = pending.pop()
        lag, source = lag + problem._delay(call), expression_of(call.arguments[0])
        if source.names & timed and source.tree not in sources[lag]:
            sources[lag][source.tree] = None
            inside = sorted(equations.reached([source]) & equations.definitions.keys())
            formulas = [source, *(equations.definitions[name] for name in inside)]
            pending += [(lag, inner) for formula in formulas for inner in delayed_in(formula)]
    return {lag: model_of(_lagged(problem, plus(*read), lag)) for lag, read in sources.items() if lag}


def _lagged(problem: Problem, read: Node, lag: float) -> Problem:
    """The problem whose only formula is a running cost: `read` so much earlier, under the baselines."""
    equations, none = problem.equations, FrozenMap[Any]()

    def earlier(node: Node) -> Node:
        if is_delayed(node):
            return earlier(node.arguments[0])
        if isinstance(node, Name) and node.name in equations.controls:
            return earlier(equations.controls[node.name].baseline.tree)
        return minus(node, Number(lag)) if node == Name("t") else rebuilt(node, earlier)

    used = equations.reached([expression_of(read)])
    used |= equations.reached(rule.baseline for name, rule in equations.controls.items() if name in used)
    # Those that a baseline may use come first.
    names = sorted(filter(used.__contains__, equations.definitions), key=equations.evolving.__contains__)
    changes: dict[str, Any] = dict.fromkeys(("controls", "constraints", "outputs", "new_infections"), none)
    changes |= {
        "definitions": FrozenMap(
            (name, expression_of(earlier(equations.definitions[name].tree))) for name in names
        ),
        "series": FrozenMap(
            (name, replace(series, times=tuple(time + lag for time in series.times)))
            for name, series in equations.series.items()
            if name in used
        ),
        "dynamics": FrozenMap((name, constant(0.0)) for name in equations.dynamics),
        "running": expression_of(earlier(read)),
    }
    equations = replace(equations, terminal=None, total=None, noise=none, orders=none, **changes)
    return replace(problem, equations=equations, controls=none, _delays=none, _orders=none)
