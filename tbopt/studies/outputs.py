"""What studies need to know of a problem's outputs: which are cost and burden, and what they depend on."""

from collections.abc import Mapping, Sequence

from tbopt.errors import ProblemError
from tbopt.expressions.names import canonical
from tbopt.expressions.printing import expression_of
from tbopt.problem import Problem
from tbopt.problem.windows import named_times
from tbopt.text.suggestions import listing, suggestion


def weight_warnings(problem: Problem, grid: Mapping[str, Sequence[float]]) -> list[str]:
    """A warning for each varied name that is in the objective and in an output, but not in the model.

    As a weight w rises the policy does less, yet an output such as integral(w*u^2) may rise with it.
    """
    equations = problem.equations
    times = map(expression_of, named_times(equations))
    model = problem.equations.behind([*equations.dynamics.values(), *equations.initial.values(), *times])
    weights = problem.equations.behind(equations.costs.values()) - model - equations.shaping_memory
    behind = {name: problem.equations.behind([formula]) for name, formula in equations.outputs.items()}
    warnings = []
    for weight, values in grid.items():
        outputs = [name for name in behind if weight in behind[name]]
        if outputs and weight in weights and weight in problem.parameters and len(set(values)) > 1:
            warnings.append(
                f"The scanned weight {weight} is part of {listing(outputs)} in [outputs], so each row prices "
                "its policy differently, and a trade-off between the rows may run backwards. Leave the "
                "weight out of the output, or use tradeoff."
            )
    return warnings


def cost_and_burden(problem: Problem, cost: str | None, burden: str | None) -> tuple[str, str] | None:
    """The outputs that are the cost and the burden. None if neither is named and a default is lacking.

    Either may be the bare name of an indexed output.
    """
    outputs = problem.equations.outputs
    chosen = "cost" if cost is None else canonical(cost), "cases" if burden is None else canonical(burden)
    if cost is None and burden is None and not all(problem._matching(x, outputs, "outputs.") for x in chosen):
        return None
    for option, name in zip(("--cost", "--burden"), chosen, strict=True):
        _output_named(problem, option, name)
    if chosen[0] == chosen[1]:
        raise ProblemError(f"--cost and --burden are both '{chosen[0]}'. Name two different outputs.")
    return chosen


def recovered_output(problem: Problem, name: str | None, compared: tuple[str, str] | None) -> str | None:
    """The output that counts recoveries, if one is named. `compared` are the cost and the burden."""
    if name is None:
        return None
    if not compared:
        raise ProblemError(
            "--recovered divides the burden averted, which needs two [outputs]. Call them cost and cases, "
            "or give --cost and --burden.",
            origin=problem.origin,
        )
    return _output_named(problem, "--recovered", name)


def _output_named(problem: Problem, option: str, name: str) -> str:
    """The canonical name of the output, or the family of outputs, that an option gives."""
    outputs, name = problem.equations.outputs, canonical(name)
    if not problem._matching(name, outputs, "outputs."):
        raise ProblemError(
            f"{problem.origin}: {option}: there is no '{name}' in [outputs]. {suggestion(name, outputs)}"
        )
    return name
