"""How a solve, or a study that rests on one, has ended."""

from enum import StrEnum


class Status(StrEnum):
    """Each member is the string that users compare with, and that JSON and saved rows hold."""

    # The method converged, every check passed, and no feasible policy that the search met is better.
    OPTIMAL = "optimal"
    # A verified continuous optimum, read at the start of each hold period.
    SAMPLED = "sampled"
    # The method converged and its policy can be run, but a check failed.
    INACCURATE = "inaccurate"
    # The least violation of the constraints that could be found is not 0.
    INFEASIBLE = "infeasible"
    # The method did not converge, or its policy cannot be run.
    FAILED = "failed"
    # The report of a problem that has nothing to optimise.
    SIMULATED = "simulated"
    # A row that has its R0, in a study that solves nothing.
    ANALYZED = "analyzed"

    @property
    def verified(self) -> bool:
        """Whether the policy is a checked optimum, or is read from one."""
        return self in (Status.OPTIMAL, Status.SAMPLED)

    def __repr__(self) -> str:
        # Users print lists and dictionaries of statuses, and expect to see the strings.
        return repr(self.value)
