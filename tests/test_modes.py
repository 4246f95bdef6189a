"""The solver's inference mode must show neither in a problem's methods nor in what a run gives back."""

from functools import cache

import numpy as np
import pytest
import torch
from judge import DATA

from fourier_ocp import load, solve
from fourier_ocp.problems.classics import VanDerPol

X0, P = [1.0, 0.2], [0.8]


class Potential(VanDerPol):
    def dynamics(self, t, x, u, p):
        position, speed = x.unbind(-1)
        return torch.stack([speed, p[..., 0] * (1 - position**2) * speed - self.spring(position) + u[..., 0]], -1)


class ByAutograd(Potential):
    def spring(self, position):
        with torch.enable_grad():
            leaf = position if position.requires_grad else position.detach().requires_grad_()
            return torch.autograd.grad(leaf.square().sum() / 2, leaf, create_graph=position.requires_grad)[0]


class ByFunc(Potential):
    def spring(self, position):
        return torch.func.grad(lambda at: at.square().sum() / 2)(position)


class Remembering(Potential):
    ones = staticmethod(cache(lambda shape: torch.ones(shape, dtype=torch.float64)))

    def spring(self, position):
        assert not torch.is_inference_mode_enabled()
        return position * self.ones(position.shape)


@cache
def plain():
    return solve(VanDerPol(), N=2, tol=1e-2)


@pytest.mark.parametrize("problem", [ByAutograd, ByFunc, Remembering])
def test_a_method_may_differentiate_and_keep_tensors(problem):
    t = np.linspace(0, 5, 7)
    np.testing.assert_allclose(solve(problem(), N=2, tol=1e-2).control(t, X0, P), plain().control(t, X0, P), atol=1e-8)


def slope(query, x0):
    x0 = torch.tensor(x0, dtype=torch.float64, requires_grad=True)
    return torch.autograd.grad(query(x0).sum(), x0)[0]


def test_a_fresh_solution_is_differentiable(tmp_path):
    stored = load(plain().save(tmp_path))
    torch.testing.assert_close(*(slope(lambda x0, s=s: s.control(1.0, x0, P), X0) for s in (plain(), stored)))


@pytest.mark.parametrize("sample", ["version_1/simplex", "version_2/patches"])
def test_a_first_query_in_inference_mode_spoils_no_later_gradient(sample):
    used, fresh = load(DATA / sample), load(DATA / sample)
    member, n = used.family.sample(1, torch.Generator().manual_seed(0))[0], len(used.states)
    with torch.inference_mode():
        used.state(used.start_time, member[:n], member[n:])
    found = (slope(lambda x0, s=s: s.state(s.start_time, x0, member[n:]), member[:n].tolist()) for s in (used, fresh))
    torch.testing.assert_close(*found)
