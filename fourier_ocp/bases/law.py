"""A feedback law u = π(t, x, p), as a surface over time, the state and the parameters."""

import math
from functools import cached_property

import torch
from torch import Tensor, nn

from fourier_ocp.bases.mesh import locate
from fourier_ocp.bases.monomials import Monomials
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.bases.series import chebyshev_points, series
from fourier_ocp.bases.surface import Surface
from fourier_ocp.problems.family import Family

# The time functions on each segment.
TERMS = 5
BUFFERS = ("knots", "centre", "extent", "reach")
PIECE_NUMBERS = 300_000
# A state is far beyond this multiple of the distance that known paths have from the centre.
MARGIN = 1.5


def at_places(coefficients: Tensor) -> Tensor:
    """From a segment's coefficients, along the last axis, to the values at its Chebyshev points."""
    return coefficients @ series(chebyshev_points(TERMS, math.inf).to(coefficients), TERMS, math.inf)


class Law(nn.Module):
    """The drive is a polynomial in z = (inputs − centre(t))/extent, whose coefficients are series on segments of time.

    Beyond |z| = 1 only its linear terms go on growing, so that a state far away gets a tame answer.
    """

    knots: Tensor  # [segments + 1]: times, counted from the start
    centre: Tensor  # [inputs, segments·time functions]
    extent: Tensor  # [inputs]
    reach: Tensor  # [segments, inputs]: how far z may be from 0 before the answer is an extrapolation

    def __init__(
        self, family: Family, saturation: Saturation, monomials: Monomials, coefficients: Tensor, **buffers: Tensor
    ) -> None:
        super().__init__()
        self.family, self.saturation, self.monomials = family, saturation, monomials
        self.surface = Surface(coefficients).requires_grad_(False)
        for name in BUFFERS:
            self.register_buffer(name, buffers[name])

    @property
    def segments(self) -> int:
        return len(self.knots) - 1

    @property
    def size_text(self) -> str:
        return f"{len(self.monomials)} functions up to degree {self.monomials.degree}, on {self.segments} segments"

    def on(self, device: torch.device) -> "Law":
        """Itself, or a copy on another device."""
        if device == self.knots.device:
            return self
        buffers = {name: getattr(self, name).to(device) for name in BUFFERS}
        return Law(self.family, self.saturation, self.monomials, self.surface.coefficients.to(device), **buffers)

    def cover(self, inputs: Tensor) -> None:
        """Widen the reach to paths [members, segments, places, inputs] at each segment's Chebyshev points."""
        centre = at_places(self.centre.unflatten(1, (self.segments, -1))).permute(1, 2, 0)
        self.reach = self.reach.maximum(MARGIN * (inputs - centre).abs().amax((0, 2)) / self.extent)

    def forward(self, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        """[...], [..., states] and [..., parameters] -> [..., controls]. `t` counts from the start."""
        return self.saturation(self._evaluate(t.shape, *self._coordinates(t, x, p))[0])

    def with_gain(self, t: Tensor, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        """The control, and its slopes by the states: [..., controls, states]."""
        drive, gain = self._evaluate(t.shape, *self._coordinates(t, x, p), with_gain=True)
        control = self.saturation(drive)
        return control, gain * (control == drive)[..., None]

    def with_distance(self, t: Tensor, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        """The control, and whether the state is far from those that the law was fitted on: [...]."""
        segment, terms, z = self._coordinates(t, x, p)
        far = (z.T.abs() > self.reach[segment]).any(1).view(t.shape)
        return self.saturation(self._evaluate(t.shape, segment, terms, z)[0]), far

    def _coordinates(self, t: Tensor, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each point's segment, its time functions and its z, with the points along the last axis."""
        segment, place = locate(self.knots, t.flatten())
        centre = self.centre.unflatten(1, (self.segments, -1))
        terms = series(place, centre.shape[-1], math.inf)
        inputs = torch.cat([x, p], -1)[..., self.family.inputs].reshape(-1, len(centre))
        return segment, terms, (inputs.T - (centre[:, segment] * terms.T).sum(-1)) / self.extent[:, None]

    def _evaluate(
        self, shape: torch.Size, segment: Tensor, terms: Tensor, z: Tensor, with_gain: bool = False
    ) -> tuple[Tensor, Tensor]:
        (d, points), m = z.shape, self.surface.coefficients.shape[1]
        coefficients = self.surface.coefficients.unflatten(2, (self.segments, -1))
        drive, gain = z.new_zeros(m, points), z.new_zeros(d * with_gain, m, points)
        order, counts = segment.argsort(), torch.bincount(segment).tolist()
        for index, group in ((index, group) for index, group in enumerate(order.split(counts)) if len(group)):
            own = coefficients[:, :, index].flatten(1)
            for rows in group.split(max(64, PIECE_NUMBERS // len(own))):
                near, time = z[:, rows].clamp(-1, 1), terms[:, rows]
                values, beyond = self.monomials(near), z[:, rows] - near
                drive[:, rows] = ((own.T @ values + own[1 : d + 1].T @ beyond).unflatten(0, (m, -1)) * time).sum(1)
                if with_gain:
                    table = self._slope_tables[index]
                    slopes = (table @ values[: table.shape[1]]).view(d, -1, len(rows))
                    slopes = torch.where(beyond[:, None] == 0, slopes, own[1 : d + 1, :, None])
                    gain[..., rows] = (slopes.unflatten(1, (m, -1)) * time).sum(2)
        gain = (gain / self.extent[: len(gain), None, None])[: len(self.family.states)].permute(2, 1, 0)
        return drive.T.reshape(*shape, m), gain.reshape(*shape, *gain.shape[1:])

    @cached_property
    def _slope_tables(self) -> Tensor:
        """[segments, inputs·controls·time functions, functions]: the coefficients of the drive's slopes by z."""
        coefficients = self.surface.coefficients.detach().unflatten(2, (self.segments, -1))
        tables = self.monomials.differentiated(coefficients)[: self.monomials.ends[-2]]
        return tables.permute(3, 1, 2, 4, 0).flatten(1, 3)
