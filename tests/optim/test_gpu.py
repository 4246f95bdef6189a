"""Whole runs on CUDA where it exists, and else on a pretended GPU, which shows only where each tensor is."""

import numpy as np
import pytest
import torch
from commands import quietly
from devices import GPU, PretendGpu
from lightning.pytorch.accelerators import CPUAccelerator
from loop_problems import Cart
from phase_problems import Crossing, Limp
from stored_problems import Ramp

from fourier_ocp import Box, InputError, Problem, load
from fourier_ocp.problems.classics import MinimumTime
from fourier_ocp.problems.game import CirculantGame
from fourier_ocp.training import run, trainer

ON_GPU = {"trainer": {"accelerator": "gpu"}, "threads": 1}


class Learnt(Problem):
    states, controls, horizon = ("x",), ("u",), 1.0
    initial, bounds = Box(x=(0.5, 1.0)), {"u": (-3.0, 3.0)}

    def __init__(self, device):
        self.network = torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Tanh()).double().to(device)
        self.weights = torch.tensor([2.0], dtype=torch.float64, device=device)
        for parameter in self.network.parameters():
            torch.nn.init.constant_(parameter, 0.3)

    def dynamics(self, t, x, u, p):
        return self.network(x) + u

    def running_cost(self, t, x, u, p):
        return (self.weights * x**2 + u**2)[..., 0]


class Plain(Learnt):
    def __init__(self):
        self.network, self.weights = torch.sin, 2.0


@pytest.fixture
def gpu(monkeypatch):
    if torch.cuda.is_available():
        yield
        return

    def make_trainer(options, *others, make=trainer.make_trainer):
        made = make(options | {"accelerator": "cpu"}, *others)
        if options.get("accelerator") == "gpu":
            made.strategy._root_device = GPU
        return made

    for module in (run, trainer):
        monkeypatch.setattr(module, "make_trainer", make_trainer)
    monkeypatch.setattr(CPUAccelerator, "setup_device", lambda *_: None)
    monkeypatch.setattr(torch.cuda, "set_device", lambda _: None)
    threads = torch.get_num_threads()
    # Another thread would not pretend.
    torch.set_num_threads(1)
    with PretendGpu():
        yield
    torch.set_num_threads(threads)


@pytest.mark.usefixtures("gpu")
def test_a_problem_with_a_network_on_the_gpu_is_solved_there_and_used_from_the_cpu(tmp_path):
    solution = quietly(Learnt(GPU), tol=1e-3, **ON_GPU)
    assert (solution.status, solution.metrics["engine"]) == ("converged", "torch")
    cost = solution.cost([0.7])
    np.testing.assert_allclose([solution.simulate([0.7]).cost, solution.refine([0.7]).cost()], cost, rtol=1e-3)
    assert solution.refine(torch.tensor([0.7], device=GPU)).cost().is_cuda
    assert load(solution.save(tmp_path)).simulate([0.7]).cost == pytest.approx(cost, rel=1e-3)


@pytest.mark.usefixtures("gpu")
@pytest.mark.parametrize(
    ("device", "settings", "message"),
    [("cpu", ON_GPU, "`network` is on cpu, but the run is on cuda:0"), (GPU, {}, "or set trainer.accelerator=gpu")],
)
def test_tensors_on_another_device_are_named(device, settings, message):
    with pytest.raises(InputError, match=message):
        quietly(Learnt(device), **settings)


def answers(solution, settings):
    members = solution.family.sample(3, torch.Generator().manual_seed(1))
    x0, p = members.tensor_split([len(solution.family.states)], 1)
    if "controller" in settings:
        return solution.controller().step(0.0, x0.numpy(), p.numpy())
    if "feedback" in settings:
        return solution.feedback(0.3, x0.to(GPU), p.to(GPU)).cpu()
    x0, p = x0.to(GPU), p.to(GPU).requires_grad_()
    refined = solution.refine(x0, p, tol=settings["tol"])
    found = [
        solution.cost(x0, p),
        refined.cost(),
        solution.state(0.3 * solution.horizon(x0, p)[:, None] + solution.phase_times(x0, p)[:, :1], x0, p),
    ]
    found += torch.autograd.grad(refined.cost().sum(), p) if p.numel() else []
    assert all(each.is_cuda for each in found)
    return torch.cat([each.detach().cpu().flatten() for each in found])


@pytest.mark.usefixtures("gpu")
@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (CirculantGame, {"tol": 1e-4}),
        (MinimumTime, {"tol": 1e-2}),
        (Crossing, {"tol": 1e-2}),
        (Limp, {"tol": 1e-2}),
        (Ramp, {"tol": 1e-2, "polish": True}),
        (Cart, {"tol": 1e-2, "controller": {"period": 0.25}}),
        (Plain, {"tol": 1e-2, "feedback": True}),
    ],
)
def test_each_kind_of_run_gives_the_cpus_answers(make, settings):
    on_cpu, on_gpu = (quietly(make(), engine="torch", **settings, **place) for place in ({}, ON_GPU))
    assert on_cpu.status == on_gpu.status == "converged"
    np.testing.assert_allclose(answers(on_gpu, settings), answers(on_cpu, settings), rtol=1e-3, atol=1e-3)
