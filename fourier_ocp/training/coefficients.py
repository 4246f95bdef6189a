"""An objective for the first-order optimizers, which step the surfaces' coefficients themselves."""

from abc import abstractmethod

import torch
from torch import Tensor

from fourier_ocp.bases.surface import Surface
from fourier_ocp.modes import ordinary
from fourier_ocp.training.objectives import Objective


class CoefficientObjective(Objective):
    family_values: Tensor  # [members, family functions]
    functions: tuple[int, int]  # how many unknowns each state has, and each control; the border comes last
    mask: Tensor | None = None  # [family functions, 1, time functions]
    newton = False

    @property
    def widths(self) -> list[int]:
        """How many of the unknowns belong to the states, the controls, the horizon and the choices."""
        model = self.solver.model
        series = len(model.states) * self.functions[0], len(model.controls) * self.functions[1]
        return [*series, int(model.free), len(model.family.free)]

    @property
    def coefficients(self) -> Tensor:
        """[family functions, unknowns]."""
        surfaces = (surface for surface in self.surfaces.values() if isinstance(surface, Surface))
        return torch.cat([surface.kept().detach().flatten(1) for surface in surfaces], 1)

    @ordinary()
    def make_surfaces(self, coefficients: Tensor) -> None:
        model = self.solver.model
        *parts, horizon, choices = coefficients.split(self.widths, 1)
        counts = len(model.states), len(model.controls)
        for name, part, *shape in zip(("state", "control"), parts, counts, self.functions, strict=True):
            self.surfaces[name] = Surface(part.unflatten(1, shape), self.mask)
        for name, part in (("horizon", horizon), ("choice", choices)):
            if part.shape[1]:
                self.surfaces[name] = Surface(part[..., None])

    def load_modules(self, modules: dict[str, Tensor]) -> None:
        coefficients = torch.cat([surface.flatten(1) for surface in modules.values()], 1)
        if coefficients.shape != (len(self.basis), sum(self.widths)):
            raise ValueError("the surfaces differ")
        self.make_surfaces(coefficients)

    @abstractmethod
    def sums(self, rows: Tensor, unknowns: Tensor) -> Tensor:
        """What the members `rows` add to the sums from which `loss` is made."""

    def loss(self, sums: Tensor) -> Tensor:
        """What the optimizer minimises: a sum over all members, in units that suit it."""
        return sums[0]
