"""A solution and a feedback law as `nn.Module`s."""

import copy
import io

import numpy as np
import pytest
import torch
from devices import OneDevice
from judge import DATA

from fourier_ocp import ConvergenceWarning, InputError, load

# Between them: a simplex, rounded bounds, a free horizon, choices, segments, and patches with branches and switches.
SAMPLES = [
    *(f"version_1/{name}" for name in ("simplex", "paper", "box")),
    *(f"version_2/{name}" for name in ("choices", "segments", "patches", "feedback")),
    "minimum_time",
    "Fishery",
]


@pytest.fixture(params=SAMPLES)
def case(request, trained, examples):
    """The module, the query that it stands for, and arguments for both with a row for each member."""
    name = request.param
    solution = load(DATA / name if "/" in name else examples(name) if name.istitle() else trained(f"problem={name}"))
    generator = torch.Generator().manual_seed(0)
    x0, p = solution.family.sample(24, generator).tensor_split([len(solution.states)], 1)
    fractions = torch.rand(24, 7, generator=generator, dtype=torch.float64)
    if solution.law is not None:
        return solution.feedback_module(), solution.feedback, (1 + 0.1 * fractions[:, 0], x0 / 2, p)
    fractions[:, :2] = torch.tensor([0.0, 1.0])
    return (
        solution.module(),
        solution.control,
        (solution.start_time + fractions * solution.horizon(x0, p)[:, None], x0, p),
    )


def assert_close(found, expected, share=1e-10):
    torch.testing.assert_close(
        found.double(), expected, rtol=0, atol=share * max(1, float(expected.detach().abs().max()))
    )


def test_it_gives_the_querys_values_in_every_shape(case):
    module, query, (t, x0, p) = case
    for arguments in ((t, x0, p), (t[0], x0[0], p[0]), (float(t.min()), x0, p), (t[3] * 0 + t.min(), x0, p[0])):
        assert_close(module(*arguments), query(*arguments))


def test_it_has_the_querys_gradients_and_all_its_parameters_get_one(case):
    module, query, arguments = case
    t, x0, p = (part.clone().requires_grad_() for part in arguments)
    inner = t[:, 2:] if t.dim() == 2 else t
    found, expected = (
        torch.cat(
            [
                g.flatten()
                for g in torch.autograd.grad(
                    f(inner, x0, p).square().sum(), (t, x0, p), materialize_grads=True, retain_graph=True
                )
            ]
        )
        for f in (module, query)
    )
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-7 * float(expected.abs().max()) + 1e-12)
    module(*arguments).sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in module.parameters())
    assert module.coefficients.grad.any()


def test_it_works_under_vmap_and_its_jacobians(case):
    module, query, arguments = case
    assert_close(torch.vmap(module)(*arguments), query(*arguments))
    t, x0, p = arguments
    if t.dim() == 2:
        assert_close(
            torch.vmap(module, (0, None, None), 1)(t[t[:, 1].argmin()], x0, p), query(t[t[:, 1].argmin()], x0, p)
        )
    # At the horizon's ends there is a kink.
    t = t[:, 2:] if t.dim() == 2 else t
    slopes = torch.vmap(torch.func.jacrev(module, 1))(t, x0, p)
    torch.testing.assert_close(slopes[5], torch.autograd.functional.jacobian(lambda x: module(t[5], x, p[5]), x0[5]))


def test_it_is_exported_for_any_number_of_members(case):
    module, query, arguments = case
    shapes = [{0: torch.export.Dim("members")}] * 3
    program = torch.export.export(module, tuple(part[:3].clone() for part in arguments), dynamic_shapes=shapes)
    assert_close(program.module()(*arguments), query(*arguments))
    assert_close(module(*arguments), query(*arguments))


def test_it_follows_to_another_dtype_and_device(case):
    module, query, arguments = case
    single = copy.deepcopy(module).to(torch.float32)(*arguments)
    assert single.dtype == torch.float32
    assert_close(single, query(*arguments), 2e-3)
    module.to("meta")
    with OneDevice():
        assert module(*(part.to("meta") for part in arguments)).shape == single.shape


def test_training_it_as_a_layer_leaves_the_solution_alone():
    solution = load(DATA / "version_2" / "patches")
    t, x0 = torch.linspace(0, 0.5, 4), torch.tensor([[0.3, 0.0], [-0.3, 0.0]])
    before, network = solution.control(t, x0), torch.nn.ModuleList([torch.nn.Linear(2, 2), solution.module()]).float()
    optimizer, losses = torch.optim.Adam(network.parameters(), 0.02), []
    for _ in range(30):
        optimizer.zero_grad()
        (loss := network[1](t, x0 + 0.01 * network[0](x0)).square().mean()).backward()
        optimizer.step()
        losses.append(float(loss.detach()))
    assert losses[-1] < losses[0] / 2
    assert network[0].weight.grad.any()
    assert torch.equal(solution.control(t, x0), before)

    torch.save(network[1].state_dict(), file := io.BytesIO())
    again = solution.module().float()
    again.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert torch.equal(again(t, x0), network[1](t, x0))


def test_free_columns_are_ignored_and_like_fixed_ones_have_no_gradient():
    solution = load(DATA / "version_2" / "choices")
    for control in (solution.module(), solution.control):
        x0 = torch.tensor([1.5, np.nan], dtype=torch.float64, requires_grad=True)
        control(3.5, x0).sum().backward()
        assert x0.grad[0] != 0 == x0.grad[1]
    assert_close(solution.module()(3.5, {"x": [1.2, 1.7]}), torch.tensor(solution.control(3.5, {"x": [1.2, 1.7]})))


def test_one_made_in_inference_mode_can_be_trained():
    with torch.inference_mode():
        module = load(DATA / "version_1" / "simplex").module()
    x0 = torch.tensor([0.2, 0.3, 0.5], requires_grad=True)
    module(1.0, x0).sum().backward()
    assert x0.grad.any()


def test_what_has_no_meaning_is_refused_or_warned_of():
    solution = load(DATA / "version_1" / "simplex")
    for arguments, message in (
        ((1.0, torch.ones(2)), "x0 must have shape"),
        ((1.0,), "Give x0"),
        ((torch.ones(1, 1, 1), torch.ones(3)), "t must"),
        ((torch.ones(3, 4), torch.ones(2, 3)), "disagree on the number"),
        (("soon", torch.ones(3)), "t must be an array of real numbers"),
    ):
        with pytest.raises(InputError, match=message):
            solution.module()(*arguments)
    with pytest.raises(InputError, match="no feedback law"):
        solution.feedback_module()
    with pytest.warns(ConvergenceWarning, match="first guess"):
        load(DATA / "version_2" / "feedback").module()
