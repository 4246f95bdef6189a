"""Compares the methods' automatic derivatives with differences, to find a gradient that is partly lost."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from fourier_ocp.errors import InputError
from fourier_ocp.modes import ordinary
from fourier_ocp.problems.methods import METHODS
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.slips import network_advice

STEP = 1e-5
# A derivative is wrong when it misses by this share of the slopes, and far more than the differences' own error.
TOLERANCE, MARGIN = 1e-4, 10.0
LEAST_POINTS = 3


def require_true_gradients(
    model: Model, t: Tensor, x: Tensor, u: Tensor, members: Tensor, sizes: Tensor, methods: Iterable[str] = METHODS
) -> None:
    """At the points [points, ...]. `sizes` are those of t, x, u and the choices."""
    family, parts = model.family, [t[:, None], x, u, model.family.choices(members)]
    point, widths = torch.cat(parts, 1), [part.shape[1] for part in parts]
    names = ("t", *model.states, *model.controls, *model.choice_names)
    letters = [
        "t",
        *"x" * widths[1],
        *"u" * widths[2],
        *("x0" if n in model.states else "p" for n in family.free_names),
    ]
    for method in (name for name in methods if name in model.methods):

        def values(at: Tensor, method: str = method) -> Tensor:
            times, states, controls, choices = at.split(widths, -1)
            return model.call(
                method, model.point(times[..., 0], states, controls, family.with_choices(members, choices))
            )

        expected, error = _differences(values, point, sizes)
        found = _automatic(values, point, len(expected))
        typical = (expected.abs() * sizes).nan_to_num(0, 0, 0).sum(-1, keepdim=True)
        wrong = (found - expected).abs() > MARGIN * error + TOLERANCE * typical / sizes
        # Time is differentiated only when the horizon is free.
        wrong[..., 0] &= model.free
        if len(places := (wrong.sum(1) >= LEAST_POINTS).nonzero()):
            output, column = places[0].tolist()
            at = output, int(wrong[output, :, column].int().argmax()), column
            remedy = network_advice(model.problem) or (
                "Remove .detach(), .item(), NumPy and torch.tensor(...) from the formula, and build results with "
                "torch.stack."
            )
            raise InputError(
                f"{model.name}.{method} depends on {letters[column]}, but its derivative does not, or only in part: "
                f"by {names[column]} it is {float(found[at]):.4g} where differences give {float(expected[at]):.4g}. "
                f"{remedy}"
            )


@torch.no_grad()
def _differences(values: Callable[[Tensor], Tensor], point: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """The slopes [outputs, points, variables], and their error, which is large at a kink or in noise."""
    steps = (point + STEP * sizes + 1e-11 * point.abs()) - point
    moves = steps * torch.eye(len(sizes), dtype=point.dtype, device=point.device)[:, None]
    table = values(point + point.new_tensor([-2, -1, 0, 1, 2]).view(-1, 1, 1, 1) * moves).permute(0, 3, 2, 1)
    slopes = table.diff(dim=0) / steps
    rounding = 1e-15 * (table[2].abs() + (slopes[1].abs() * point.abs()).sum(-1, keepdim=True)) / steps
    return slopes[1:3].mean(0), slopes.amax(0) - slopes.amin(0) + rounding


@ordinary(grad=True)
def _automatic(values: Callable[[Tensor], Tensor], point: Tensor, outputs: int) -> Tensor:
    """[outputs, points, variables]. A slope that is not finite compares as right."""
    copies = point.detach().repeat(outputs, 1, 1).requires_grad_()
    total = values(copies).diagonal(dim1=0, dim2=2).sum()
    if not total.requires_grad:
        return torch.zeros_like(copies)
    slopes = torch.autograd.grad(total, copies, materialize_grads=True)[0]
    return torch.where(slopes.isfinite(), slopes, torch.nan)
