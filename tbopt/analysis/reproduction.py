"""R0 by the next-generation matrix, in the terms of van den Driessche and Watmough (2002).

The rate of each infected state is split into new infections and all other transitions. At the disease-free
equilibrium, with both matrices (infected, infected),

    F = d(new infections)/dx,        V = F - df/dx,        R0 = spectral radius of F V^-1.

That equilibrium is stable if R0 < 1 and unstable if R0 > 1, under the conditions that `breaches` tests:
F >= 0, V has no positive entry off its diagonal and only eigenvalues of positive real part, nothing else
feeds the infected states, and the equilibrium is stable without infection. A strain is a strongly connected
component of the graph of F and V.

The effective reproduction number is that of the population as the run has left it at some time: the same
spectral radius, with the uninfected states as they are. F and V are then the rates for each infected person.
In a term such as beta S I / N, only the factor that vanishes without infection is differentiated, and the
others keep their values. That gives the usual R0 S / N, with the infected counted in N, and also where S is
written as N - I.
"""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import casadi
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csgraph

from tbopt.analysis.disease_free import disease_free
from tbopt.analysis.flow import at_rest
from tbopt.analysis.memory import jacobians_by_delay, swinging, turned
from tbopt.analysis.system import System, new_infections, reachable
from tbopt.common.arrays import Array, Mask
from tbopt.errors import ProblemError
from tbopt.evaluation import simulate
from tbopt.evaluation.constant_controls import constant_controls, with_decisions_fixed
from tbopt.model import Model, call, model_of
from tbopt.problem import Problem
from tbopt.text.suggestions import listing

# Rounding, each as a share of what it is compared with: left in V by taking F from the Jacobian; in an
# eigenvalue of V; in a flow into the infected states; in the growth of the uninfected ones.
_NO_TRANSITION, _NO_EXIT, _NO_FLOW, _NO_GROWTH = 1e-14, 1e-13, 1e-12, 1e-9


class Generations:
    """The infected states' Jacobian at a disease-free `state`, as new infections F less transitions V.

    `matrix` is F V^-1 and `r0` its spectral radius. Both are None where V gives an infection no end,
    or where a delay may take an infected state below 0.
    """

    def __init__(self, system: System, state: Array) -> None:
        self.system, self.state = system, state
        block = np.ix_(system.infected, system.infected)
        self.jacobian = system.jacobian(state)
        self.F = system.infection_jacobian(state)[block]
        self.V = self.F - self.jacobian[block]
        self.V[np.abs(self.V) <= _NO_TRANSITION * np.abs(self.F)] = 0.0
        self._links = (self.F != 0) | (self.V != 0)
        self.smooth = bool(np.isfinite(self.V).all())
        self._by_delay = jacobians_by_delay(system, state) if system.delayed else {}
        self._swinging = system.named(swinging(system, self._by_delay)) if self._by_delay else ()
        self.matrix = None if self._swinging else next_generation(self.F, self.V)
        self.r0 = None if self.matrix is None else spectral_radius(self.matrix)

    def strains(self) -> list[Mask]:
        """The sets of infected states that each sustain their own chain of infection."""
        if not self.smooth:
            return []
        return [self._widened(group) for group in chains(self.F, self.V)]

    def number_of(self, strain: Mask) -> float:
        """The strain's own reproduction number. R0 is the largest of these."""
        block = np.ix_(*[strain[self.system.infected]] * 2)
        return spectral_radius(np.linalg.solve(self.V[block], self.F[block]))

    def by_strain(self) -> dict[tuple[str, ...], float] | None:
        """Each strain's number by its states; None where there is no R0."""
        if self.r0 is None:
            return None
        return {self.system.named(strain): self.number_of(strain) for strain in self.strains()}

    def fed_by(self, states: Mask) -> Mask:
        """`states` and every infected state to which they lead."""
        return self._widened(reachable(self._links, states[self.system.infected]))

    def breaches(self) -> dict[str, str]:
        """For each condition under which R0 is a threshold: how it fails, or nothing where it holds."""
        system, names = self.system, np.array(self.system.named(self.system.infected))
        uninfected = system.uninfected
        if not (self.smooth and np.isfinite(self.jacobian[np.ix_(system.active, system.active)]).all()):
            return {
                "differentiable": "The rates have no derivative at the disease-free equilibrium, so R0 "
                "is not defined. Look for 0/0, or a power below 1 of an infected state."
            }
        if self._swinging:
            return {
                "positive_under_delay": f"With this delay a few cases may take {listing(self._swinging)} "
                "below 0, so the next-generation matrix gives no R0. Look for a delayed outflow, or for a "
                "state that infects nobody and can be left out of epidemiology.infected."
            }
        flows = np.abs(self.jacobian[np.ix_(system.infected, uninfected)]) * system.sizes[uninfected]
        flowing = flows > _NO_FLOW * system.rate * system.sizes[system.infected, None]
        feeding = np.array(system.named(uninfected))[flowing.any(axis=0)]
        stuck = listing(names[np.diag(self.V) <= 0] if (np.diag(self.V) <= 0).any() else names)
        healthy = np.ix_(uninfected, uninfected)
        growth = turned(np.linalg.eigvals(self.jacobian[healthy]), system.order).real.max(initial=0.0)
        failures = {
            "differentiable": (False, ""),
            "no_infection_without_infected": (
                len(feeding),
                f"The infected states are fed by {listing(feeding)} even when they are all 0, so R0 is not a "
                "threshold. A state that relapses or infects belongs in epidemiology.infected.",
            ),
            **{name: (bool(fault), fault) for name, fault in sign_breaches(names, self.F, self.V).items()},
            "infections_end": (
                self.r0 is None,
                f"Even without new infections, {stuck} would not empty, so R0 is not defined. Check that "
                "epidemiology.new_infections holds every infection term, and leave a state with no outflow "
                "out of epidemiology.infected.",
            ),
            "stable_without_disease": (
                growth > _NO_GROWTH * system.rate,
                "The disease-free equilibrium is unstable even without infection, so R0 does not decide "
                "its stability.",
            ),
        }
        if any(delay and slopes[healthy].any() for delay, slopes in self._by_delay.items()):
            failures["stable_without_disease"] = (
                True,
                "A delay acts among the uninfected, so it is not known whether they come to rest. R0 is a "
                "threshold only if they do.",
            )
        return {name: message if failed else "" for name, (failed, message) in failures.items()}

    def _widened(self, among_infected: Mask) -> Mask:
        """A mask over the infected states, as one over all states."""
        mask = self.system.infected.copy()
        mask[self.system.infected] = among_infected
        return mask


def chains(gains: Array, transitions: Array) -> list[Mask]:
    """The strains, as masks over the infected states."""
    labels = csgraph.connected_components((gains != 0) | (transitions != 0), connection="strong")[1]
    groups = [labels == label for label in dict.fromkeys(labels.tolist())]
    return [group for group in groups if gains[np.ix_(group, group)].any()]


def sign_breaches(names: Any, gains: Array, transitions: Array) -> dict[str, str]:
    """How the signs in F and in V fail their conditions, or nothing where they hold."""
    negative = names[(gains < 0).any(axis=1)]
    removed = names[(transitions - np.diag(np.diag(transitions)) > 0).any(axis=1)]
    return {
        "new_infections_nonnegative": (
            f"The new infections into {listing(negative)} can be negative, so R0 need not be a "
            "threshold. Give only inflows in epidemiology.new_infections."
        )
        * bool(len(negative)),
        "transitions_nonnegative": (
            f"Without its new infections, the rate of {listing(removed)} falls as another infected state "
            "grows, so R0 need not be a threshold. Check that epidemiology.new_infections holds "
            "terms of [dynamics]."
        )
        * bool(len(removed)),
    }


def strain_numbers(
    problem: Problem, points: Sequence[Mapping[tuple[str, ...], float] | None]
) -> dict[str, list[float]]:
    """Each strain's R0 at several points, from their `Generations.by_strain`. One strain alone has none.

    A rate of 0 can split a strain or remove it, so those that share a state are one. Each is named R0_ and
    its first state. At a point that is None, it has NaN.
    """
    groups: list[set[str]] = []
    for states in {states for point in points for states in point or ()}:
        joined = [group for group in groups if not group.isdisjoint(states)]
        groups = [group for group in groups if group not in joined] + [set(states).union(*joined)]
    order = list(problem.states).index
    firsts = {min(group, key=order): group for group in groups if len(groups) > 1}
    return {
        f"R0_{first}": [
            math.nan
            if point is None
            else max((r0 for states, r0 in point.items() if states[0] in firsts[first]), default=0.0)
            for point in points
        ]
        for first in sorted(firsts, key=order)
    }


def next_generation(gains: Array, transitions: Array) -> Array | None:
    """F V^-1; None where V has no value, or gives an infection no end."""
    if not np.isfinite(transitions).all():
        return None
    exits = np.linalg.eigvals(transitions)
    if exits.real.min() <= _NO_EXIT * np.abs(exits).max():
        return None
    return np.asarray(np.linalg.solve(transitions.T, gains.T).T, float)


def spectral_radius(matrix: ArrayLike) -> float:
    return float(np.abs(np.linalg.eigvals(np.asarray(matrix, float))).max())


def r0_function(problem: Problem, controls: Mapping[str, float] | None = None) -> Callable[[Problem], float]:
    """A function that gives R0 alone, or NaN, for any problem that differs from this one in its numbers.

    The controls stay at `controls`, or else at each problem's baselines. Rates that depend on time are
    frozen at the start of the run.
    """
    require_epidemiology(problem)
    constant_controls(problem, controls)
    model = model_of(problem)

    def r0(changed: Problem) -> float:
        try:
            number = generations_of(model.with_problem(changed), controls, None).r0
        except ProblemError:
            return math.nan
        return math.nan if number is None else number

    return r0


@np.errstate(all="ignore")
def generations_of(model: Model, controls: Mapping[str, float] | None, time: float | None) -> Generations:
    """F and V in the fully susceptible population, or a ProblemError that says why there is none."""
    problem, controls = with_decisions_fixed(model.problem, controls)
    if problem is not model.problem:
        model = model.cached("settled", lambda: model_of(problem)).with_problem(problem)
    levels = constant_controls(problem, controls, time)[0]
    try:
        system = System(model, levels, problem.start_time if time is None else time, explored=False)
        state = disease_free(system)
        if state is None or (system.uninfected.any() and not state[system.uninfected].any()):
            raise ProblemError(
                "Without disease the population grows, dies out or cycles. Check that births balance deaths."
            )
        if entered := system.named(system.infected & ~at_rest(system, state)):
            raise ProblemError(f"People enter {listing(entered)} even when nobody is infected.")
        return Generations(system, state)
    except np.linalg.LinAlgError:
        raise ProblemError("The rates are too extreme for R0 to be worked out.") from None


def require_epidemiology(problem: Problem) -> None:
    if not problem.equations.infected:
        raise ProblemError(
            'R0 needs an [epidemiology] table, such as infected = ["I"] and '
            'new_infections = { I = "beta*S*I/N" }.',
            origin=problem.origin,
        )


def checked_time(time: float | None) -> float | None:
    if time is None:
        return None
    if isinstance(time, bool) or not isinstance(time, numbers.Real) or not math.isfinite(time):
        raise ProblemError(f"time must be a finite number, not {time!r}.")
    return float(time)


def effective_number(system: System) -> float | None:
    """The effective reproduction number at the system's time; None where infections have no end."""
    model, state, infected = system.model, _state_of_run(system), system.infected
    function = model.cached("for each infected", lambda: _per_infected_jacobians(model, infected))
    slopes = call(function, *system.point(state * ~infected), state)
    gains, changes = (slope.reshape(len(state), -1).T[np.ix_(infected, infected)] for slope in slopes)
    matrix = next_generation(gains, gains - changes)
    return None if matrix is None else spectral_radius(matrix)


def _state_of_run(system: System) -> Array:
    """The state at the system's time, on the run from the initial values."""
    model, time = system.model, system.time
    if time is None or not system.elapsed:
        return model.initial
    if model.problem.horizon is None or not model.problem.start_time < time <= model.problem.horizon:
        raise ProblemError(
            f"the effective number at time {time:g} needs a run that covers that time. Give a time within "
            "the run, or fix a later horizon with --set horizon=VALUE.",
            origin=model.problem.origin,
        )
    run = simulate(model.problem, controls=dict(zip(model.controls.names, system.controls, strict=True)))._run
    return np.asarray(run.states(np.array([system.elapsed]))[0])


def _per_infected_jacobians(model: Model, infected: Mask) -> Any:
    """The Jacobians of the new infections and of the rates, with a second state in the frozen factors."""
    actual = casadi.SX.sym("actual", model.nx)
    columns = (new_infections(model), model.dynamics)
    frozen = (_with_factors_frozen(rates, model.point.x, actual, infected) for rates in columns)
    slopes = [casadi.densify(casadi.jacobian(rates, model.point.x)) for rates in frozen]
    return casadi.Function("for_each_infected", [*model.point, actual], slopes)


class _Forms(NamedTuple):
    """Part of a rate: as it is differentiated, at the actual state, and with nobody infected."""

    mixed: Any
    actual: Any
    absent: Any


def _with_factors_frozen(rates: Any, x: Any, actual: Any, infected: Mask) -> Any:
    """`rates`, rebuilt from its leaves with `actual` in whatever multiplies or divides the infected."""
    forms_of = {
        state.element_hash(): _Forms(state, actual[i], casadi.SX(0) if infected[i] else state)
        for i, state in enumerate(x.elements())
    }
    waiting = list(rates.elements())
    while waiting:
        node = waiting[-1]
        operands = [node.dep(i) for i in range(node.n_dep())]
        if missing := [operand for operand in operands if operand.element_hash() not in forms_of]:
            waiting += missing
            continue
        parts = [forms_of[operand.element_hash()] for operand in operands]
        if node.op() in (casadi.OP_MUL, casadi.OP_DIV) and any(part.absent.is_zero() for part in parts):
            parts = [part if part.absent.is_zero() else part._replace(mixed=part.actual) for part in parts]
        build = casadi.SX.binary if len(parts) == 2 else casadi.SX.unary
        forms = [build(node.op(), *arguments) for arguments in zip(*parts, strict=True)] or [node] * 3
        forms_of.setdefault(waiting.pop().element_hash(), _Forms(*forms))
    return casadi.vcat([forms_of[rate.element_hash()].mixed for rate in rates.elements()])
