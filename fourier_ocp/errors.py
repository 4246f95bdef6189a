"""The errors and warnings that users see."""


class InputError(ValueError):
    """Something that the user gave cannot be used. The message names the cause and the remedy."""


class ConvergenceWarning(UserWarning):
    """A solution, or some of its members, is not `converged`."""


class ExtrapolationWarning(UserWarning):
    """A query lies outside the family that the surfaces were trained on, or a solution outside a table's grid."""


class OutOfTime(Exception):
    """The run's deadline has passed, or it is out of memory. The run catches this, and returns its best so far."""
