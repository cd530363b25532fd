"""The direct method: Radau collocation into a nonlinear program, solved by IPOPT."""

from tbopt.direct.method import DirectMethod

__all__ = ["DirectMethod"]
