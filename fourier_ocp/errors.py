"""The errors and warnings that users see."""

import re

MEMORY_ADVICE = "The run's device is out of memory. Lower data.batch_size, basis.M or basis.N."


class InputError(ValueError):
    """Something that the user gave cannot be used. The message names the cause and the remedy."""


class ConvergenceWarning(UserWarning):
    """A solution, or some of its members, is not `converged`."""


class ExtrapolationWarning(UserWarning):
    """A query lies outside the family that the surfaces were trained on, or a solution outside a table's grid."""


class OutOfTime(Exception):
    """The run's deadline has passed, or it is out of memory. The run catches this, and returns its best so far."""


def is_out_of_memory(error: BaseException) -> bool:
    """It may strike within a problem's method, which is not to blame. Torch and its libraries have several words."""
    words = r"OutOfMemoryError|out of memory|can't allocate memory|ALLOC_FAILED"
    return isinstance(error, MemoryError) or bool(isinstance(error, RuntimeError) and re.search(words, repr(error)))
