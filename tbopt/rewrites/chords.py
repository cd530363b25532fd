"""A concave cost replaced by its chord. A concave Hamiltonian is lowest at a bound, and so is the chord's.

Between a control's lower bound a and a level b, each formula f becomes

    f(a) + (u - a)/(b - a) * (f(b) - f(a)).

For a continuous control, b is the upper bound. One that is held or has a `max_change` may need any level,
so its chord only cuts off the infinite slope of a root at a.
"""

from typing import Self

import casadi
import numpy as np

from tbopt.model import Model
from tbopt.model.traits import Traits
from tbopt.rewrites.rewrite import Context, Exactness, Rewrite, Stage

# A held control's chord spans this share of its range. The slope of a square root is then 100 times its mean.
_SHORT_CHORD = 1e-4


class Chords(Rewrite):
    """They do not bound a Hamiltonian that is concave only in places, so no verdict rests on them."""

    stage, exactness, linearisable = Stage.COLLOCATION, Exactness.SURROGATE, True

    @classmethod
    def apply(cls, model: Model, context: Context) -> Self | None:
        assert context.simulation is not None
        if model.kinked:
            return None
        traits, controls = Traits(model, context.simulation.probes(model)), model.controls
        at_any_level = controls.held | controls.limited
        chosen = np.where(at_any_level, traits.steep & ~controls.decided, traits.concave & controls.movable)
        chosen &= np.isfinite(controls.widths)
        if not chosen.any():
            return None
        formulas = {name: getattr(model, name) for name in ("dynamics", "running", "integrands")}
        for j in np.flatnonzero(chosen):
            rule, u = model.problem.equations.controls[controls.names[j]], model.point.u[j]
            low, high = model.expressions([rule.lower]), model.expressions([rule.upper])
            held = at_any_level[j]
            end = low + _SHORT_CHORD * (high - low) if held else high
            share = ((casadi.fmin(u, end) if held else u) - end) / (end - low)
            for name, formula in formulas.items():
                levels = low, end, casadi.fmax(u, end) if held else end
                at_low, at_end, beyond = (casadi.substitute(formula, u, level) for level in levels)
                formulas[name] = casadi.densify(beyond + share * (at_end - at_low))
        return cls(model, model.with_formulas(**formulas))
