"""Choosing how a problem is collocated: which controls may jump, and which states are logarithms.

The controls' `Traits` tell the first. A compartment that starts positive stays so, and has a logarithm.
"""

import numpy as np

from tbopt.checks import Candidate
from tbopt.common.arrays import Mask
from tbopt.direct.adaptation.exhaustion import saturation
from tbopt.direct.nlp.mesh import Scheme
from tbopt.method import Settings, Survey
from tbopt.model import Model
from tbopt.model.compartments import compartments
from tbopt.model.traits import Traits

# With four points an interval, the states have order 7. More gain little between the corners of a control.
_DEGREE = 4
# The times at which a guess is looked at for states that run empty.
_PROBES = 24
# A state is emptied to this share of itself, and not to 0, at which a ratio of states would have no value.
_ALMOST_EMPTY = 1e-8
# Growth by more factors of e than this over the horizon is no epidemic's, but an inflow into an empty state.
_FASTEST_GROWTH = 2e3


def scheme_for(model: Model, settings: Settings, guess: Candidate, survey: Survey) -> Scheme:
    logged = survey.fast_growing & (survey.fast_growing.any() and having_logarithms(model, guess))
    if logged.any():
        logged &= ~(_filled_by_a_control(model, guess, logged) | _refilled(model, guess))
    saturating = saturation(model, guess) if survey.stiff else None
    switching = Traits(model, guess.probes(model)).switching
    return Scheme(settings.degree or _DEGREE, switching, logged, survey.violated, saturating)


def having_logarithms(model: Model, guess: Candidate) -> Mask:
    """The compartments that start positive, and do not die out."""
    alive = (model.initial > 0) & (guess.states.last != 0)
    return np.asarray(alive & compartments(model, guess.probes(model)))


def _filled_by_a_control(model: Model, guess: Candidate, chosen: Mask) -> Mask:
    """The states whose inflow a control steers even if all the `chosen` ones are empty, as births can be.

    The rate of such a state's logarithm is inflow/state, and a control gains from chattering on it.
    """
    point = guess.probes(model)
    states = point.x * np.where(chosen, _ALMOST_EMPTY, 1.0)
    emptied, usual = (np.abs(model.effects(*point._replace(x=x))[0]).max(axis=0) for x in (states, point.x))
    rows, columns = model.effects.pattern(0)
    steered = (emptied > np.sqrt(_ALMOST_EMPTY) * usual) & model.controls.movable[columns]
    return np.bincount(rows, steered, model.nx) > 0


def _refilled(model: Model, guess: Candidate) -> Mask:
    """The states that run nearly empty and that a control can refill at once. Their logarithms would jump."""
    horizon = guess.policy.horizon
    times = np.linspace(0, horizon, _PROBES + 1)[1:]
    states, fastest = guess.states(times), np.zeros(model.nx)
    for bound in model.controls.bounds:
        extreme = np.where(np.isfinite(bound), bound, guess.policy(times))
        growth = model.rates(*model.at(times, states, extreme, horizon))[0] / np.abs(states)
        fastest = np.fmax(fastest, growth.max(axis=0))
    return np.asarray(fastest * horizon > _FASTEST_GROWTH)
