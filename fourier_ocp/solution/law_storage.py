"""A feedback law as the arrays of a solution file."""

from collections.abc import Mapping

import numpy as np
import torch

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.law import BUFFERS, TERMS, Law
from fourier_ocp.bases.monomials import Monomials, divisors

NAMES = tuple(f"law_{name}" for name in ("powers", "coefficients", *BUFFERS))


def law_arrays(law: Law) -> dict[str, np.ndarray]:
    tensors = (law.monomials.powers, law.surface.coefficients, *(getattr(law, name) for name in BUFFERS))
    return {name: tensor.detach().cpu().numpy() for name, tensor in zip(NAMES, tensors, strict=True)}


def read_law(atlas: Atlas, arrays: Mapping[str, np.ndarray]) -> Law:
    powers, *others = (arrays[name] for name in NAMES)
    parts = dict(zip(("coefficients", *BUFFERS), others, strict=True))
    d, segments, knots = len(atlas.family.inputs), len(parts["knots"]) - 1, parts["knots"]
    shapes = {
        "coefficients": (len(powers), len(atlas.saturation.low), segments * TERMS),
        "knots": (segments + 1,),
        "centre": (d, segments * TERMS),
        "extent": (d,),
        "reach": (segments, d),
    }
    if not (
        all(
            part.shape == shapes[name] and part.dtype == np.float64 and np.isfinite(part).all()
            for name, part in parts.items()
        )
        and (powers.dtype, powers.shape[1:]) == (np.int64, (d,))
        and ((powers >= 0) & (powers < len(powers))).all()
        and (knots[0], knots[-1]) == (0, atlas.branches[0].horizon_limits[0])
        and (np.diff(knots) > 0).all()
        and (parts["extent"] > 0).all()
    ):
        raise ValueError("its feedback law does not fit its header")
    products = tuple(tuple(np.repeat(np.arange(d), row).tolist()) for row in powers)
    # The first test keeps a damaged table from growing without end in the second.
    if (
        not set().union(*map(divisors, products)) <= {*products}
        or Monomials.including(d, products).products != products
    ):
        raise ValueError("its feedback law's functions are out of order")
    tensors = {name: torch.from_numpy(part) for name, part in parts.items()}
    return Law(atlas.family, atlas.saturation, Monomials(d, products), **tensors)
