"""The LightningModule. One epoch is one outer iteration: a minimisation of the Lagrangian over all batches."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from fourier_ocp.bases.surface import Surface
from fourier_ocp.optim.conjugate_gradient import ConjugateGradient
from fourier_ocp.optim.descent import Descent, GradientDescent
from fourier_ocp.optim.lbfgs import LBFGS
from fourier_ocp.optim.newton import minimise
from fourier_ocp.training.objectives import Objective, SpectralObjective

# Adam's step shrinks by this factor in each outer iteration, or its noise would never die down.
ADAM_DECAY = 0.8


class BatchedNewton(torch.optim.Optimizer):
    """Newton's method on the surfaces' coefficients.

    The Hessian is one block for each member, carried through the member-by-function matrix. So the step is taken on
    each member's own series, and `SurfaceModule.finish_epoch` carries the result back to the coefficients.
    """

    def __init__(self, parameters: Any, objective: SpectralObjective) -> None:
        super().__init__(parameters, {})
        self.objective = objective

    def step(self, closure: Callable[[], Tensor]) -> None:  # type: ignore[override]
        """Minimise over the members whose rows `closure` returns."""
        rows, solver, iterate = closure(), self.objective.solver, self.objective.iterate
        part = iterate[rows]
        minimise(solver.transcription, part, solver.rule.inner_tolerance(part), solver.max_iter, solver.workers)
        iterate[rows] = part


class SurfaceModule(LightningModule):
    def __init__(self, objective: Objective, coefficients: Tensor) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.objective, self.settings = objective, objective.settings
        transcription = objective.transcription
        state, control = transcription.series(coefficients).split([transcription.states, transcription.controls], 1)
        self.surfaces = nn.ModuleDict(
            {"state": Surface(state, objective.mask), "control": Surface(control, objective.mask)}
        )
        if transcription.model.free:
            self.surfaces["horizon"] = Surface(coefficients[:, -1:, None])
        self.optimizer = self._make_optimizer()
        self.outer_iterations = self.inner_iterations = 0
        self.gradient_norm: float | None = None

    def _make_optimizer(self) -> torch.optim.Optimizer:
        chosen = self.settings.optimizer
        if chosen.name == "newton":
            assert isinstance(self.objective, SpectralObjective)
            return BatchedNewton(self.parameters(), self.objective)
        if chosen.name == "adam":
            # The step is meant for the members' values, of which a coefficient is a sum over all members.
            weight = float(self.objective.family_values[:, 0].abs().mean())
            return torch.optim.Adam(self.parameters(), (chosen.step_size or 1e-2) / weight)
        limits = chosen.max_iter, chosen.tolerance or 0.1 * math.sqrt(self.objective.solver.rule.decrement)
        if chosen.name == "gd":
            return GradientDescent(self.parameters(), *limits, chosen.step_size or 1e-2)
        if chosen.name == "cg":
            return ConjugateGradient(self.parameters(), *limits)
        return LBFGS(self.parameters(), *limits, chosen.history)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer

    def forward(self, family_values: Tensor) -> Tensor:
        """[members, family functions] -> each member's unknowns."""
        return torch.cat([surface(family_values).flatten(1) for surface in self.surfaces.values()], 1)

    def coefficients(self) -> Tensor:
        """[family functions, unknowns]."""
        return torch.cat([surface.kept().detach().flatten(1) for surface in self._surfaces()], 1)

    @torch.no_grad()
    def set_coefficients(self, coefficients: Tensor) -> None:
        parameters = [surface.coefficients for surface in self._surfaces()]
        for parameter, part in zip(parameters, coefficients.split([p[0].numel() for p in parameters], 1), strict=True):
            parameter.copy_(part.reshape(parameter.shape))

    def _surfaces(self) -> list[Surface]:
        return [surface for surface in self.surfaces.values() if isinstance(surface, Surface)]

    def train_dataloader(self) -> "Batches":
        return Batches(self)

    def share(self, rows: Tensor) -> Tensor:
        """This process's part of a batch. All processes see every batch, so none waits and none needs padding."""
        return rows[self.global_rank :: self.trainer.world_size]

    def on_train_epoch_start(self) -> None:
        self.inner_iterations = 0
        if isinstance(self.optimizer, BatchedNewton):
            self.optimizer.objective.iterate.steps.zero_()
        elif isinstance(self.optimizer, torch.optim.Adam):
            self.optimizer.param_groups[0]["lr"] = self.optimizer.defaults["lr"] * ADAM_DECAY**self.outer_iterations

    def training_step(self, rows: Tensor, batch_index: int) -> None:
        if isinstance(self.optimizer, BatchedNewton):
            self.optimizer.step(lambda: self.share(rows))
            return
        self.optimizer.step(lambda: self.lagrangian_and_gradient(rows))
        self.inner_iterations += self.optimizer.iterations if isinstance(self.optimizer, Descent) else 1

    def lagrangian_and_gradient(self, rows: Tensor) -> Any:
        """The Lagrangian as estimated from the members `rows`. Its gradient is left on the coefficients."""
        objective, parameters = self.objective, list(self.parameters())
        weight, pieces = len(objective.members) / len(rows), self.share(rows).split(self.settings.data.batch_size)

        def sums(piece: Tensor) -> Tensor:
            return weight * objective.sums(piece, self(objective.family_values[piece]))

        if len(pieces) == 1 and self.trainer.world_size == 1:
            loss = objective.loss(sums(pieces[0]))
            gradients = list(torch.autograd.grad(loss, parameters, materialize_grads=True))
        else:
            # The loss is not linear in the sums, so they come first. Every process gets the same loss and gradient,
            # or their line searches would part ways.
            with torch.no_grad():
                totals = self._add_up(torch.stack([sums(piece) for piece in pieces]).sum(0))
            loss = objective.loss(totals.requires_grad_())
            (slopes,) = torch.autograd.grad(loss, totals)
            gradients = [torch.zeros_like(parameter) for parameter in parameters]
            for piece in pieces:
                for total, part in zip(
                    gradients, torch.autograd.grad(sums(piece), parameters, slopes, materialize_grads=True), strict=True
                ):
                    total += part
            gradients = [self._add_up(gradient) for gradient in gradients]
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient.contiguous()
        return loss.detach()

    def _add_up(self, tensor: Tensor) -> Tensor:
        return self.trainer.strategy.reduce(tensor, reduce_op="sum")

    def finish_epoch(self) -> None:
        """Bring the processes' results together, so that each takes the same decisions from here on."""
        self.outer_iterations += 1
        if not isinstance(self.optimizer, BatchedNewton):
            with torch.enable_grad():
                self.lagrangian_and_gradient(torch.cat(self.objective.batches()))
            self.gradient_norm = float(
                torch.cat([p.grad.flatten() for p in self.parameters() if p.grad is not None]).norm()
            )
            return
        objective = self.optimizer.objective
        if self.trainer.world_size > 1:
            own = torch.cat([self.share(rows) for rows in objective.batches()])
            gathered = objective.iterate.map(torch.zeros_like)
            gathered[own] = objective.iterate[own]
            objective.iterate = gathered.map(
                lambda tensor: self._add_up(tensor.contiguous()) if tensor.numel() else tensor
            )
        self.inner_iterations = int(objective.iterate.steps.max())
        self.set_coefficients(objective.fit())


class Batches:
    """The rows of an epoch's batches: every member once for Newton, random draws for Adam, else all in one."""

    def __init__(self, module: SurfaceModule) -> None:
        self.module = module

    def __len__(self) -> int:
        chosen = self.module.settings.optimizer
        return {"newton": len(self.module.objective.batches()), "adam": chosen.max_iter}.get(chosen.name, 1)

    def __iter__(self) -> Iterator[Tensor]:
        settings, batches = self.module.settings, self.module.objective.batches()
        if settings.optimizer.name == "newton":
            yield from batches
        elif settings.optimizer.name == "adam":
            # The draws follow from the seed and the epoch alone, so a resumed run repeats them.
            generator = torch.Generator().manual_seed(settings.seed * 100_003 + self.module.outer_iterations)
            for _ in range(len(self)):
                yield torch.randperm(len(self.module.objective.members), generator=generator)[
                    : settings.data.batch_size
                ]
        else:
            yield torch.cat(batches)
