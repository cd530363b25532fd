"""What each control is like, from how the Hamiltonian H depends on it.

    switching  d2H/du2 never > 0    it switches between its bounds, or follows a singular arc
    concave    d2H/du2 < 0          it is best at a bound, as with economies of scale
    mixed      either sign          it has several wells, as with a start-up cost
    steep      its cost, and never its benefit, has an infinite slope at the lower bound, as a root has
    idle       dH/du is the same whatever the costates are, so no state depends on it

H is probed along a run, across the controls' ranges. Its curvature depends on the costates. Before a solve
they are unknown, so those of `adjoint_signs` stand in, and a curvature that could have either sign is mixed.
"""

from collections.abc import Iterable
from functools import cached_property, partial

import casadi
import numpy as np

from tbopt.common.arrays import TINY, Array, Mask
from tbopt.model.adjoint_signs import probing_adjoints
from tbopt.model.algebra import ALGEBRA, Term, number
from tbopt.model.hamiltonian import Hamiltonian
from tbopt.model.kinks import with_functions
from tbopt.model.model import Model
from tbopt.model.point import Point

# The shares of each range at which H is probed. Bounds can be far wider than any sensible value.
_LEVELS = np.array([1e-3, 0.01, 0.07, 0.25, 0.55, 0.93])
# A slope is taken to be infinite at a bound if it is so many times steeper at the first of these shares of
# the range than at the second. That catches every power up to 0.97.
_NEAR_A_BOUND, _STEEPER = np.array([1e-14, 1e-6]), 1.5
# A curvature below this share of each control's own is none, and nor is a fall of the slope by this share.
_FLAT = 1e-4


class Traits:
    """The traits (controls,) at the points `along` a run, with its costates and multipliers if known."""

    def __init__(self, model: Model, along: Point, adjoints: tuple[Array, Array] | None = None) -> None:
        self._model, self._along, self._hamiltonian = model, along, Hamiltonian.of(model)
        self._adjoints: Iterable[tuple[Array, Array]] = (
            [adjoints] if adjoints else list(probing_adjoints(model))
        )

    @property
    def concave(self) -> Mask:
        return self.downwards & ~self._bends(1).any(axis=(0, 1))

    @property
    def downwards(self) -> Mask:
        """Those that are concave or mixed."""
        return np.asarray(self._bends(-1).any(axis=(0, 1)))

    @property
    def wells(self) -> Mask:
        """Those in which H can have a second minimum. A concave measure that only does harm has none."""
        helps = (self._probed[0] < 0).any(axis=1)
        return np.asarray((self._bends(-1) & (helps | self._bends(1))).any(axis=(0, 1)))

    @cached_property
    def switching(self) -> Mask:
        """The continuous controls that have a direction in which no costate curves H upwards."""
        flat = np.ones(self._model.nu, bool)
        for adjoints, curvatures in zip(self._adjoints, self._probed[1], strict=True):
            level = self._hamiltonian.coupled and self._on_a_level_line(adjoints)
            flat &= level | ~(curvatures > 0).any(axis=(0, 1))
        return flat & self._model.controls.continuous

    @cached_property
    def steep(self) -> Mask:
        if self._hamiltonian.quadratic.all():
            return np.zeros(self._model.nu, bool)
        nearer, further = np.swapaxes(self._at_levels(_NEAR_A_BOUND)[0], 0, 1)
        signs = np.sign(nearer) * (np.abs(nearer) > _STEEPER * np.abs(further))
        return np.asarray((signs > 0).any(axis=(0, 1)) & ~(signs < 0).any(axis=(0, 1)))

    @cached_property
    def idle(self) -> Mask:
        """Those on which no state depends. It takes the probing adjoints, of which the first are 0."""
        idle = _same_for_all_adjoints(self._probed[0])
        if idle.any():
            # A wide range can put every level past the point at which an effect levels off.
            points = [self._along, *map(self._at, [*_NEAR_A_BOUND, *_LEVELS])]
            model = _without_caps(self._model) if self._model.kinked else self._model
            idle &= _same_for_all_adjoints(self._derivatives(points, Hamiltonian.of(model))[0])
        return idle

    def _bends(self, side: int) -> Mask:
        """Mark (adjoints, points, controls) where H curves upwards for 1, or downwards for -1."""
        slopes, curvatures = side * self._probed
        # A kink has no second derivative to show.
        kinks = self._model.kinked & (np.diff(slopes, axis=1) > _FLAT * np.abs(slopes[:, 1:])).any(axis=1)
        return np.asarray(((curvatures > 0).any(axis=1) | kinks) & ~self._hamiltonian.linear)

    @cached_property
    def _probed(self) -> Array:
        # Where H is quadratic, one level says all.
        plain = self._hamiltonian.quadratic.all() and not self._hamiltonian.coupled
        return self._at_levels(_LEVELS[-2:-1] if plain else _LEVELS)

    def _at_levels(self, levels: Array) -> Array:
        return self._derivatives([self._at(level) for level in levels], self._hamiltonian)

    def _derivatives(self, points: list[Point], hamiltonian: Hamiltonian) -> Array:
        """Evaluate (dH/du and d2H/du2, adjoints, levels, points, controls)."""
        derivatives = [
            [hamiltonian.by_control(*point, *adjoints)[1:] for point in points] for adjoints in self._adjoints
        ]
        return np.moveaxis(np.array(derivatives), 2, 0)

    def _at(self, level: float) -> Point:
        """Put each control at a share of its range, or beside its values if it has no bounds."""
        controls, values = self._model.controls, self._along.u
        between = controls.lower + level * controls.widths
        return self._along._replace(u=np.where(np.isfinite(between), between, controls.clip(values + level)))

    def _on_a_level_line(self, adjoints: tuple[Array, Array]) -> Mask:
        """Mark the controls that can move together without curvature, as those under a norm can."""
        count, continuous = self._model.nu, self._model.controls.continuous
        curvatures = np.array(
            [self._hamiltonian.curvature(*self._at(level), *adjoints)[0] for level in _LEVELS[2:]]
        )
        matrices = np.nan_to_num(curvatures).reshape(-1, count, count) * np.outer(continuous, continuous)
        units = np.sqrt(np.abs(np.einsum("pii->pi", matrices))) + np.sqrt(TINY)
        values, vectors = np.linalg.eigh(matrices / units[:, :, None] / units[:, None, :])
        in_null_space = (vectors**2 * (np.abs(values) < _FLAT)[:, None, :]).sum(axis=2)
        return np.asarray((in_null_space > _FLAT).all(axis=0))


def _same_for_all_adjoints(slopes: Array) -> Mask:
    """Mark the controls whose slopes, where they exist, do not change with the adjoints."""
    return np.asarray(~(np.abs(slopes - slopes[0]) > 0).any(axis=(0, 1, 2)))


def _without_caps(model: Model) -> Model:
    """Read each `min` and `max` of a control as a mix of both branches, so that neither hides the other."""

    def mixed(kind: str, a: Term, b: Term) -> Term:
        exact: Term = ALGEBRA.functions[kind](a, b)
        steered = casadi.depends_on(exact.sx, model.point.u)
        # Unequal shares, or the branches of max(u, -u) would cancel.
        return (a + number(np.e) * b) / number(1 + np.e) if steered else exact

    return with_functions(model, min=partial(mixed, "min"), max=partial(mixed, "max"))
