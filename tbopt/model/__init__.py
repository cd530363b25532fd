"""The problem as CasADi expressions of a `Point`: time, states, controls, parameters, horizon and modes."""

from tbopt.model.building import model_of
from tbopt.model.calls import Batch, call
from tbopt.model.model import Model, per_model
from tbopt.model.point import Point

__all__ = ["Batch", "Model", "Point", "call", "model_of", "per_model"]
