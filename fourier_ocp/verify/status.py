"""How a solve ended."""

from enum import StrEnum


class Status(StrEnum):
    CONVERGED = "converged"  # the solver finished, and unseen members are within the tolerance
    INACCURATE = "inaccurate"  # it finished, and they are not
    NOT_CONVERGED = "not_converged"  # a limit was reached
    DIVERGED = "diverged"

    def __repr__(self) -> str:
        return repr(self.value)


# Unseen members are a sample and the finer solve has an error of its own, so an estimate must pass with this to spare.
SAFETY = 1.5
