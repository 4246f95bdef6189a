"""Chooses the monomials that a fit needs: a rough score adds many, and an exact one drops the spare ones."""

from collections.abc import Sequence
from itertools import compress

import torch
from torch import Tensor

from fourier_ocp.bases.monomials import Monomials
from fourier_ocp.cores import dense_algebra
from fourier_ocp.optim.clouds import Cloud, normal_equations, ridged_factor, right_side

# Functions that can stand in for each other must not all go at once, so only this share of the free ones does.
DROPPED = 0.08
# The candidates are scored on at least this many points at a time.
SCORED_POINTS = 256


def promise(monomials: Monomials, clouds: Sequence[Cloud], ridge: float) -> Tensor:
    """[functions]: about how much each would lower the sum of squares, with one coefficient for all times."""
    z, step = clouds[0].z, clouds[0].step
    function, _, power, lower = (part.to(z.device) for part in monomials.slopes)
    pulls, norms = z.new_zeros(len(monomials), 1), z.new_zeros(len(monomials))
    for values, piece in (piece for cloud in clouds for piece in cloud.pieces(monomials, SCORED_POINTS)):
        pulls = pulls + right_side(monomials, values, piece)
        norms += values.square_() @ piece.weights
    norms.index_add_(0, function, norms[lower] * power**2 * step**2)
    # Much of a high power is lower ones already. Of z^k, the monic Legendre polynomial keeps this share of the square.
    k = monomials.powers.to(norms)
    novel = (4**k * (2 * (2 * torch.lgamma(k + 1) - torch.lgamma(2 * k + 1))).exp()).prod(1)
    return pulls.square().sum(1) / (norms * novel.sqrt() + ridge)


def pruned(monomials: Monomials, clouds: Sequence[Cloud], ridge: float, most: int, staying: Monomials) -> Monomials:
    """With `most` functions, the `staying` ones among them. Each cloud has a fit of its own.

    Those go whose loss the others make up for best: without a function, the sum of squares rises by the square of its
    coefficient over its entry on the diagonal of the inverse normal matrix.
    """
    with dense_algebra(len(monomials) ** 3):
        inverses, fits = [], []
        for cloud in clouds:
            matrix, right = normal_equations(monomials, cloud)
            factor = ridged_factor(matrix, ridge)
            cloud.keep_time()
            inverses.append(torch.cholesky_inverse(factor))
            fits.append(torch.cholesky_solve(right, factor))
        function, _, _, lower = (part.to(fits[0].device) for part in monomials.slopes)
        kept = torch.ones_like(fits[0][:, 0], dtype=torch.bool)
        stays = kept.new_tensor([product in staying.numbers for product in monomials.products])
        while (spare := int(kept.sum()) - most) > 0:
            clouds[0].keep_time()
            # One that divides another must stay too.
            free = (kept & ~stays).index_fill(0, lower[kept[function]], False).nonzero()[:, 0]
            losses = [fit.square().sum(1) / inverse.diagonal() for fit, inverse in zip(fits, inverses, strict=True)]
            dropped = free[torch.stack(losses).sum(0)[free].argsort()[: min(spare, 1 + int(DROPPED * len(free)))]]
            for fit, inverse in zip(fits, inverses, strict=True):
                columns = inverse[:, dropped]
                shifts = torch.linalg.solve_ex(columns[dropped], columns.T).result.T
                fit -= shifts @ fit[dropped]
                inverse.addmm_(shifts, columns.T, alpha=-1)
            kept[dropped] = False
    return Monomials(monomials.variables, tuple(compress(monomials.products, kept.tolist())))
