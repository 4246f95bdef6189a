"""The LightningModule as its reader expects it: `forward`, the loss, the step, and the surfaces as the answer."""

from functools import partial

import numpy as np
import pytest
import torch
from commands import quietly
from lightning.pytorch.callbacks import LambdaCallback
from stored_problems import Launch, Toll

from fourier_ocp import solve
from fourier_ocp.problems.particle import Particle

ADAM = {"optimizer": {"name": "adam", "max_iter": 150}, "M": 2, "N": 1, "al": {"ell": 10}}
LBFGS = {"optimizer": "lbfgs", "M": 3, "N": 2, "tol": 1e-2}


def losses(problem, **settings):
    """A solution, and each batch's loss."""
    seen = []
    watch = LambdaCallback(on_train_batch_end=lambda trainer, module, outputs, *_: seen.append(float(outputs["loss"])))
    return quietly(problem, callbacks=watch, **settings), seen


@pytest.mark.parametrize(
    ("problem", "settings", "within"),
    [(Toll(), {}, 1e-5), (Launch(), {}, 1e-5), (Particle(), LBFGS, 1e-3), (Particle(), ADAM, 0.05)],
)
def test_the_loss_ends_at_the_mean_cost(problem, settings, within):
    solution, seen = losses(problem, **settings)
    assert np.isfinite(seen).all()
    assert seen[-1] == pytest.approx(solution.record["history"][-1]["cost"], rel=within)


def test_a_callback_finds_the_surfaces_in_every_hook():
    hooks, seen = ("setup", "on_fit_start", "on_train_start", "on_train_epoch_start", "on_train_end"), set()

    def look(hook, trainer, module, **_):
        assert len(module.surfaces["control"].coefficients) == len(module.objective.basis)
        seen.add(hook)

    solve(Particle(), callbacks=LambdaCallback(**{hook: partial(look, hook) for hook in hooks}))
    assert seen == {*hooks}


def test_the_papers_loss_is_its_own_sum():
    solution, seen = losses(Particle(), method="paper", M=2, N=1, al={"ell": 1})
    entry = solution.record["history"][-1]
    # Its multipliers and penalties all start at 1.
    penalties = sum(part["violation"] + part["violation"] ** 2 for part in entry["constraints"].values())
    assert seen[-1] == pytest.approx(entry["cost"] * solution.metrics["members"] + penalties)


def test_the_loss_is_that_of_what_forward_gives_and_is_stationary_after_the_step():
    slopes = []

    def measure(trainer, module, outputs, rows, index):
        hook = module.register_forward_hook(lambda module, rows, unknowns: unknowns + shift)
        for size in (0.0, 1e-3):
            shift = torch.zeros_like(module.unknowns[rows])
            shift[..., module.objective.solver.transcription.coefficients] = size
            (slope,) = torch.autograd.grad(loss := module.loss(rows), module.unknowns)
            slopes.append((float(loss.detach() - outputs["loss"]), slope[..., : -len(module.model.states)].abs().max()))
        hook.remove()

    quietly(Particle(), M=4, N=2, callbacks=LambdaCallback(on_train_batch_end=measure))
    (same, flat), (higher, steep) = slopes[-2:]
    assert (same, higher > 0) == (pytest.approx(0, abs=1e-12), True)
    assert flat < 1e-3 * steep


@pytest.mark.parametrize("settings", [{"M": 6, "N": 4, "search": {"stages": 1}}, LBFGS], ids=["newton", "lbfgs"])
def test_the_solution_is_made_from_the_modules(settings):
    def spoil(trainer, module):
        if module.objective.finished and len(module.objective.members) == plain.metrics["members"]:
            with torch.no_grad():
                module.surfaces["control"].coefficients *= 0.5

    plain, t = solve(Particle(), **settings), [0.0, 1.0, 3.0]
    spoilt = quietly(
        Particle(), callbacks=LambdaCallback(on_train_epoch_end=spoil), **settings | {"search": {"stages": 1}}
    )
    np.testing.assert_allclose(spoilt.control(t, [2.0, 1.0]), plain.control(t, [2.0, 1.0]) / 2, atol=1e-9)
    assert (plain.status, spoilt.status) == ("converged", "inaccurate")
