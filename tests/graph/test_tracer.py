"""What ends a trace, and what a trace leaves alone."""

import contextlib
import copy
import math

import numpy as np
import pytest
import torch
from comparing import assert_true_graph, random, traced

from fourier_ocp.graph import rules
from fourier_ocp.graph.nodes import Untraceable


def forgiving(x):
    with contextlib.suppress(Exception):
        return x * x.sum().item()
    return x


REFUSED = {
    "branch": (lambda x: x if x.sum() > 0 else -x, "goes into Python"),
    "item": (lambda x: x * x[0, 0].item(), "goes into Python"),
    "index": (lambda x: x * [1, 2][(x[0, 0] > 0).long()], "goes into Python"),
    "caught": (forgiving, "goes into Python"),
    "math": (lambda x: x * math.sin(x[0, 0]), "through `float`"),
    "numpy": (lambda x: torch.from_numpy(np.sin(x.numpy())), "through `numpy`"),
    "array": (lambda x: torch.from_numpy(np.interp(x, [0, 1], [2, 3])), "through `array`"),
    "list": (lambda x: torch.tensor(x.tolist()), "through `tolist`"),
    "list of tensors": (lambda x: torch.tensor([[x[0, 1], 2.0]]), "through `tensor`"),
    "new tensor": (lambda x: x.new_tensor(list(x[0])), "through `new_tensor`"),
    "old constructor": (lambda x: torch.Tensor(list(x[0])), "through `float`"),
    "bytes": (copy.deepcopy, "leaves torch|another type"),
    "noise": (lambda x: x + torch.randn(4), "random numbers, with torch's randn"),
    "noise of a shape": (lambda x: x + torch.rand_like(x), "random numbers"),
    "mask": (lambda x: x[x > 0].sum(), "torch.where does not"),
    "unknown": (torch.lgamma, "no rule for torch's lgamma"),
    "further result": (lambda x: torch.linalg.inv_ex(x.view(2, 2)).info + x, "further result of linalg_inv_ex"),
    "not linear": (lambda x: torch.conv1d(x[None], x[None]), "convolution where its weight depends"),
    "half": (lambda x: x.half(), "float16"),
    "large": (lambda x: (x @ random(4, 4000)).sin(), "more than 25,000 scalar operations"),
}


@pytest.mark.parametrize(("function", "cause"), REFUSED.values(), ids=REFUSED)
def test_what_cannot_be_followed_is_refused_with_its_cause(function, cause):
    with pytest.raises(Untraceable, match=cause):
        traced(function)


def test_a_function_cannot_mistake_a_rules_failure_for_torchs(monkeypatch):
    def function(x):
        try:
            return x.sin()
        except ValueError:
            return x

    monkeypatch.setitem(rules.ELEMENTWISE, "sin", lambda values: values.reshape(3))
    with pytest.raises(Untraceable, match="the rule for torch's sin fails"):
        traced(function)


def test_constants_may_pass_through_python():
    def function(x):
        gains = torch.rand(4, generator=torch.Generator().manual_seed(1), dtype=x.dtype)
        padded = torch.cat([x, torch.ones_like(x)], -1)
        return x * gains * math.sin(gains[0]) * padded[0, -1].item() if gains.sum() > 0 else x

    assert_true_graph(function)


def test_a_buffer_that_a_function_keeps_can_still_grow():
    buffer = torch.empty(0, dtype=torch.float64)

    def function(x):
        return torch.mul(x.detach(), 2, out=buffer.resize_(x.shape)).sin()

    assert_true_graph(function, order=0)
