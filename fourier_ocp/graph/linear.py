"""Operations that are linear in one operand. Their matrix is found by trying them on each unit vector."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.graph.shadow import Shadow, plain

# With the name of that operand. The others must be constants.
LINEAR = {
    **dict.fromkeys(("_fft_r2c", "_fft_c2r", "_fft_c2c", "avg_pool2d", "_adaptive_avg_pool2d"), "self"),
    "convolution": "input",
    "linalg_lu_solve": "B",
}


def mapped(shadow: Shadow, function: Callable[[Tensor], Tensor], operand: Tensor) -> np.ndarray:
    """The entries of `function(operand)`, in a row. It may add a constant."""

    def at(point: Tensor) -> np.ndarray:
        return plain(function(point.view(operand.shape))).ravel()

    zero = operand.new_zeros(operand.numel())
    offset = at(zero)
    found = [shadow.constant(value) for value in offset.tolist()]
    for place, entry in enumerate(shadow.read(operand).flat):
        for unit, node in ((1, entry.real), (1j, entry.imag)) if operand.is_complex() else ((1, entry),):
            column = at(unit * zero.index_fill(0, torch.tensor(place, device=zero.device), 1)) - offset
            for row in np.flatnonzero(column):
                found[row] = found[row] + shadow.constant(column[row].item()) * node
    return np.array(found, object)
