"""The LightningModule. One epoch is one outer iteration: a minimisation of the Lagrangian over all batches."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import torch
from lightning import LightningModule
from torch import Tensor

from fourier_ocp.errors import OutOfTime
from fourier_ocp.modes import ordinary, solver_mode
from fourier_ocp.optim.descent import Descent
from fourier_ocp.training.coefficients import CoefficientObjective
from fourier_ocp.training.objectives import NewtonObjective, Objective
from fourier_ocp.training.optimizers import BatchedNewton, make_optimizer

T = TypeVar("T")

# Adam's step shrinks by this factor in each outer iteration, or its noise would never die down.
ADAM_DECAY = 0.8


class SurfaceModule(LightningModule):
    """Its `surfaces` are modules whose parameters are the coefficients, and the solution is made from them.

    First-order optimizers step those. Newton's method steps the parameter `unknowns`, which holds the surfaces'
    values at the training members, and the coefficients are fitted to that.
    """

    def __init__(self, objective: Objective) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.settings, self.model = objective.settings, objective.solver.model
        self.halted = False  # whether the deadline has passed
        self.joined = False  # whether there are other processes, and they have started
        self.begin_stage(objective)

    @ordinary()
    def begin_stage(self, objective: Objective) -> None:
        """A stage has surfaces of its own shape, and so an optimizer of its own."""
        self.objective, self.inner_iterations = objective, 0
        self.surfaces, self.optimizer = objective.surfaces, make_optimizer(objective)
        self.unknowns = self.optimizer.objective.unknowns if isinstance(self.optimizer, BatchedNewton) else None
        if self._trainer is not None:
            self.trainer.optimizers = [self.optimizer]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer

    def forward(self, rows: Tensor) -> Tensor:
        """The unknowns of the training members `rows`."""
        if self.unknowns is not None:
            return self.unknowns[rows]
        assert isinstance(self.objective, CoefficientObjective)
        family_values = self.objective.family_values[rows]
        return torch.cat([surface(family_values).flatten(1) for surface in self.surfaces.values()], 1)

    def loss(self, rows: Tensor) -> Tensor:
        """Their augmented Lagrangian, cost + λ·c + ½·D·c², averaged over them."""
        return self.objective.lagrangian(rows, self(rows))

    def training_step(self, rows: Tensor, batch_index: int) -> dict[str, Tensor] | None:
        """Returns the batch's loss after the optimizer's step; or nothing, once the deadline has passed."""
        loss = self.attempt(partial(self._step, rows))
        self.inner_iterations += self.optimizer.iterations if isinstance(self.optimizer, Descent) else 1
        return None if loss is None else {"loss": loss.clone()}

    def _step(self, rows: Tensor) -> Tensor:
        # Lightning's wrapper counts the steps, which ModelCheckpoint and max_steps go by.
        optimizer: Any = self.optimizers()
        if self.objective.newton:
            with self.solving():
                own = self.share(rows)
                # With fewer members than processes, some have none of their own.
                return optimizer.step(partial(self.loss, own if len(own) else rows), rows=own)
        optimizer.step(partial(self.backward_over_processes, rows))
        with torch.no_grad(), self.model.untimed():
            return self.loss(rows)

    def train_dataloader(self) -> "Batches":
        return Batches(self)

    def share(self, rows: Tensor) -> Tensor:
        """This process's part of a batch. All processes see every batch, so none waits and none needs padding."""
        return rows[self.global_rank :: self.trainer.world_size]

    @property
    def is_stopped(self) -> bool:
        """Whether a callback or one of the trainer's limits ends the fit after this epoch."""
        return self._trainer is not None and self.trainer.fit_loop.done

    def solving(self) -> Any:
        """The mode for all work on the members. The other optimizers differentiate through that work."""
        return solver_mode(self.settings.newton)

    def attempt(self, work: Callable[[], T]) -> T | None:
        """`work`, unless the deadline has passed or cuts it short."""
        try:
            return None if self.halted else work()
        except OutOfTime:
            self.halted = True
            return None

    def agree(self) -> bool:
        """All processes halt if one has. Returns whether they do."""
        if self.joined:
            self.halted = bool(self._add_up(self.model.tensor(self.halted)))
        return self.halted

    def on_train_start(self) -> None:
        self.joined = self.trainer.world_size > 1
        if self.joined:
            # The first process started the others, so its clock is the run's.
            left = self.trainer.strategy.broadcast(self.model.deadline - time.perf_counter())
            self.model.deadline = time.perf_counter() + left

    def on_train_epoch_start(self) -> None:
        self.inner_iterations = 0
        if isinstance(self.optimizer, BatchedNewton):
            self.steps_before = self.optimizer.objective.iterate.steps.clone()
        elif isinstance(self.optimizer, torch.optim.Adam):
            decay = ADAM_DECAY**self.objective.outer_iterations
            self.optimizer.param_groups[0]["lr"] = self.optimizer.defaults["lr"] * decay

    def backward_over_processes(self, rows: Tensor) -> Tensor:
        """The loss in the optimizer's units, from pieces of the members `rows`. Leaves its gradient on the surfaces."""
        objective, parameters = self.objective, list(self.parameters())
        assert isinstance(objective, CoefficientObjective)
        weight, pieces = len(objective.members) / len(rows), self.share(rows).split(self.settings.data.batch_size)

        def sums(piece: Tensor) -> Tensor:
            with self.model.untimed():
                return weight * objective.sums(piece, self(piece))

        # The processes add their sums up, so all must stop at the same evaluation.
        self.halted |= time.perf_counter() > self.model.deadline
        if self.agree():
            raise OutOfTime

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

    @ordinary()
    def _add_up(self, tensor: Tensor) -> Tensor:
        return self.trainer.strategy.reduce(tensor.clone(), reduce_op="sum")

    def join_epoch(self) -> float:
        """Bring the processes' results together, so that each takes the same decisions. Returns the gradient's norm."""
        if not isinstance(self.optimizer, BatchedNewton):
            with torch.enable_grad():
                self.attempt(lambda: self.backward_over_processes(torch.cat(self.objective.batches())))
            gradients = [parameter.grad.flatten() for parameter in self.parameters() if parameter.grad is not None]
            return 0.0 if self.halted else float(torch.cat(gradients).norm())
        if not self.agree():
            self._gather(self.optimizer.objective)
            self.inner_iterations = int((self.optimizer.objective.iterate.steps - self.steps_before).max())
        return 0.0

    @ordinary()
    def publish(self, scalars: dict[str, float]) -> None:
        """For the user's callbacks and loggers. All processes have the same figures."""
        self.log_dict({name: float(value) for name, value in scalars.items()}, batch_size=1)

    def _gather(self, objective: NewtonObjective) -> None:
        if self.joined:
            own, iterate = torch.cat([self.share(rows) for rows in objective.batches()]), objective.iterate
            alone = iterate.map(torch.zeros_like).with_rows(own, iterate[own])
            objective.take(alone.map(lambda part: self._add_up(part.contiguous()) if part.numel() else part))


class Batches:
    """The rows of an epoch's batches: every member once for Newton, random draws for Adam, else all in one.

    Their count changes from stage to stage, so there is no `__len__`.
    """

    def __init__(self, module: SurfaceModule) -> None:
        self.module = module

    def __iter__(self) -> Iterator[Tensor]:
        settings, objective = self.module.settings, self.module.objective
        if objective.newton:
            yield from objective.batches()
        elif settings.optimizer.name == "adam":
            # The draws follow from the seed and the epoch alone, so a resumed run repeats them.
            generator = torch.Generator().manual_seed(settings.seed * 100_003 + objective.outer_iterations)
            for _ in range(settings.optimizer.max_iter):
                yield torch.randperm(len(objective.members), generator=generator)[: settings.data.batch_size]
        else:
            yield torch.cat(objective.batches())
