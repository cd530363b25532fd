"""An objective with a total, as one that has only a running and a terminal cost.

Let the part that is not a sum of such costs be F(Q, Z, x(T)), with integrals Q_k of g_k and peaks Z_j of e_j.
Each integral is a further state whose costate is constant, and each peak a limit e_j <= Z_j that is adjoined
directly (Hartl, Sethi and Vickson 1995):

    H gains  nu_k g_k + mu_j(t) (e_j - Z_j),      nu_k = dF/dQ_k,      integral of mu_j dt = dF/dZ_j,

where mu_j is 0 while e_j < Z_j. F itself joins the terminal cost. A value V = at(v, s) in it adds nothing to
H, and makes the costates jump:

    lambda_i(s-) - lambda_i(s+) = rho dv/dx_i at s,      rho = dF/dV.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

from tbopt.expressions.printing import expression_of
from tbopt.expressions.tree import (
    Call,
    Expression,
    Name,
    Node,
    Sum,
    functionals_in,
    minus,
    plus,
    rebuilt,
    terms_of,
    times,
)
from tbopt.expressions.typesetting import Equation, Notation, Note
from tbopt.problem.equations import Equations
from tbopt.problem.totals import separated
from tbopt.problem.windows import END, integrand_of


class Totals:
    """Rewrites a total as running and terminal costs, which `equations` then have.

    `values` names each integral, peak and instant, and `multipliers` the multiplier of each.
    """

    def __init__(self, equations: Equations, notation: Notation) -> None:
        equations = separated(equations)
        total = equations.total and expression_of(_with_finals(equations.total.tree))
        calls = list(dict.fromkeys(reversed(functionals_in(total.tree)))) if total else []
        self.values: dict[Call, str] = {}
        self.multipliers: dict[Call, str] = {}
        for function, letters, multiplier_letters in (
            ("integral", ["Q", "G", "K"], ["nu", "kappa", "omega"]),
            ("peak", ["Z", "M", "P"], ["mu", "eta", "zeta"]),
            ("at", ["V", "W", "Y"], ["rho", "sigma", "chi"]),
        ):
            alike = [call for call in calls if call.function == function]
            self.values |= zip(alike, notation.fresh(letters, len(alike)), strict=True)
            self.multipliers |= zip(alike, notation.fresh(multiplier_letters, len(alike)), strict=True)
        self.equations = replace(
            equations,
            running=_plus(
                equations.running, [self._adjoined(call) for call in self.values if call.function != "at"]
            ),
            terminal=_plus(equations.terminal, [self._named(total.tree)] if total else []),
            total=None,
        )

    @property
    def instants(self) -> dict[Call, str]:
        """Each `at`, and its multiplier."""
        return {call: name for call, name in self.multipliers.items() if call.function == "at"}

    def formulas(self, slope: Callable[[str], Node]) -> Iterator[tuple[Node, Node]]:
        """Both sides of each equation. `slope` gives the terminal cost's derivative by a name."""
        yield from ((Name(name), call) for call, name in self.values.items())
        for call, name in self.values.items():
            multiplier = Name(self.multipliers[call])
            yield Call("integral", (multiplier,)) if call.function == "peak" else multiplier, slope(name)

    def explained(self, formulas: list[tuple[Node, Node]]) -> Iterator[Equation | Note]:
        if formulas:
            place = "" if self.instants else " in the Hamiltonian"
            yield Note(f"The multipliers{place} follow from the objective's derivatives by these.")
        yield from (Equation(left, "=", right) for left, right in formulas)
        for call in (call for call in self.values if call.function == "peak"):
            yield Note(
                Name(self.multipliers[call]),
                " varies in time, never changes sign, and is 0 while its quantity is below the peak ",
                Name(self.values[call]),
                ". It may hold impulses, as where the peak lasts an instant, and the costates then jump.",
            )

    def _adjoined(self, call: Call) -> Node:
        """The term that an integral or a peak adds to the Hamiltonian."""
        inner = integrand_of(call)
        if call.function == "peak":
            inner = minus(inner, Name(self.values[call]))
        return times(Name(self.multipliers[call]), inner)

    def _named(self, node: Node) -> Node:
        """The total as a terminal cost, with a name for each integral and peak."""
        if isinstance(node, Call) and node in self.values:
            return Name(self.values[node])
        if isinstance(node, Call) and node.function == "final":
            return node.arguments[0]
        return rebuilt(node, self._named)


def _with_finals(node: Node) -> Node:
    """`node` with final(x) for each at(x, horizon)."""
    if isinstance(node, Call) and node.function == "at" and node.arguments[1] == END:
        return Call("final", node.arguments[:1])
    return rebuilt(node, _with_finals)


def _plus(cost: Expression | None, added: list[Node]) -> Expression | None:
    if not added:
        return cost
    terms = () if cost is None else terms_of(cost.tree)
    return expression_of(Sum((*terms, *plus(*added).terms)))
