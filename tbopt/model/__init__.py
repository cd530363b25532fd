"""The problem as CasADi expressions of time, state, control and parameters."""

from tbopt.model.calls import Array, Batch, call
from tbopt.model.model import Model

__all__ = ["Array", "Batch", "Model", "call"]
