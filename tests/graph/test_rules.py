"""What torch users write: each graph has the function's values, and autograd's slopes and curvatures."""

import math

import numpy as np
import pytest
import torch
from comparing import WIDTH, assert_true_graph, random, traced, values_of
from torch import linalg, nn
from torch.nn import functional as F

from fourier_ocp import Table
from fourier_ocp.graph.nodes import FUNCTIONS

A, V = random(4, 4, seed=3), random(4, seed=4)
GRID, REPEATS = torch.linspace(-4, 4, 9, dtype=torch.float64), torch.tensor([0, 2, 2, 1])


def cases(**functions):
    return pytest.mark.parametrize("function", functions.values(), ids=functions)


def matrix(x):
    return A + x[..., None] * x[..., None, :].sin()


def definite(x):
    return matrix(x) @ matrix(x).mT + torch.eye(4)


def energy(x):
    return (x.sin() * x.roll(1, -1)).tanh().sum(-1) + (x * x).sum(-1).sqrt()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_of_the_graph_is_torchs(name):
    inside = {"acosh": lambda x: 1.1 + x * x, "floor": lambda x: 3 * x, "round": lambda x: 3 * x}
    assert_true_graph(lambda x: getattr(torch, name)(inside.get(name, lambda x: 0.5 + 0.4 * x.sin())(x)))


@cases(
    arithmetic=lambda x: (2 - x) * x.flip(-1) / (3 + x * x) - 1 / (5 + x) + torch.add(x, x.cos(), alpha=3),
    atan2=lambda x: torch.atan2(x, x.flip(-1)) + torch.hypot(x, V),
    whole_powers=lambda x: x**2 + x**3 + x**-2 + x**0 + x**11,
    other_powers=lambda x: x.abs() ** 1.5 + x.abs() ** -0.5 + 2**x + x.abs() ** x.flip(-1) + x.abs().rsqrt(),
    logarithms=lambda x: x.abs().log2() + x.abs().log10() + x.exp2() + torch.xlogy(x, 1 + x * x),
    sigmoid=lambda x: (3 * x).sigmoid() + torch.logit(0.9 * x.sigmoid()) + F.logsigmoid(x),
    softplus=lambda x: F.softplus(x) + F.softplus(x, beta=30),
    clamp=lambda x: (x.clamp(-0.5, 0.7) + x.clamp(min=0) + x.clamp(max=0.2) + x.clip(V - 1, V + 1)) ** 2,
    where=lambda x: torch.where((x > 0) & (x <= 1) | ~(x >= -1) ^ (x != x.flip(-1)), x.sin(), x**3),
    signs=lambda x: x.abs() * x + x.sign() + torch.copysign(x, x.flip(-1)) ** 3,
    pairs=lambda x: torch.maximum(x, x.flip(-1)) * torch.min(x, V) + torch.fmax(x, V) * torch.fmin(x, x.flip(-1)),
    wrapping=lambda x: ((3 * x + math.pi) % (2 * math.pi) - math.pi) * x.fmod(0.2 + x.flip(-1) ** 2) + x.frac(),
    steps=lambda x: x * (x.ceil() + x.trunc() + x.round(decimals=1) + x.div(0.7, rounding_mode="floor")),
    special=lambda x: x.sinc() + torch.special.ndtr(x) + x.deg2rad() + torch.logaddexp(x, x.flip(-1)),
    mixing=lambda x: torch.lerp(x, V, x.sigmoid()) + torch.addcmul(x, x, x, value=2) + torch.addcdiv(x, x, V),
    not_numbers=lambda x: x * (x.log().isnan() + 2 * (x / 0).isinf()) + x.detach().floor().log().nan_to_num(1, 2, 3),
    losses=lambda x: F.huber_loss(x, V.expand_as(x), reduction="none") * F.mse_loss(x, x.flip(-1), reduction="none"),
    numpy_constants=lambda x: x * np.float64(2) + x**2 * torch.from_numpy(np.arange(4.0)),
)
def test_elementwise_functions(function):
    assert_true_graph(function)


@cases(
    sums=lambda x: x.sum(-1) * x.mean(-1) + x.prod(-1) + matrix(x).sum((-2, -1)),
    extremes=lambda x: x.amax(-1) * x.amin(-1) + x.max(-1).values * x.min(-1, keepdim=True).values[..., 0],
    places=lambda x: x * (matrix(x).argmax(-2) + 4 * matrix(x).min(-1).indices),
    norms=lambda x: torch.stack([x.norm(p, dim=-1) for p in (0, 1, 2, 3, math.inf, -math.inf)], -1),
    directions=lambda x: F.normalize(x, dim=-1) * F.cosine_similarity(x, V, dim=-1)[..., None],
    cross=lambda x: linalg.cross(x[..., :3], x[..., 1:].sin()),
    running=lambda x: x.cumsum(-1) * x.cumprod(-1) + x.cummax(-1).values * x.cummin(-1).values + x.logcumsumexp(-1),
    softmax=lambda x: x.softmax(-1) + x.log_softmax(-1) + x.logsumexp(-1, keepdim=True),
    spread=lambda x: x.var(-1) + x.std(-1, correction=0) + matrix(x).var((-2, -1)),
    sort=lambda x: x.sort(-1).values ** 2 * V + x.argsort(dim=-1, descending=True) + matrix(x).sort(-2).values[:, 1],
    ranks=lambda x: x.topk(2).values.prod(-1) + x.median(-1).values ** 2 + x.kthvalue(3).values + x.quantile(0.3, -1),
    counts=lambda x: x[..., 0] * ((x > 0).sum(-1) + (x > 1).any(-1) + 2 * (x > -1).all(-1)),
    differences=lambda x: x.diff().square().sum(-1) + torch.trapezoid(x * x, GRID[:4]),
)
def test_functions_along_an_axis(function):
    assert_true_graph(function)


@cases(
    products=lambda x: (x @ A) * (matrix(x) @ x[..., None])[..., 0] + linalg.vecdot(x, x)[..., None] + (x @ V)[:, None],
    einsum=lambda x: torch.einsum("...i,ij,...jk->...k", x, A, matrix(x)) + torch.einsum("...ii->...i", matrix(x)),
    solve=lambda x: linalg.solve(definite(x), x),
    solve_with_a_zero_pivot=lambda x: linalg.solve(matrix(x) * (1 - torch.eye(4)) + 3 * torch.eye(4).flip(0), x),
    solve_with_constants=lambda x: linalg.solve(A, matrix(x)) + linalg.lu_solve(*linalg.lu_factor(A), matrix(x)),
    solve_from_the_right=lambda x: linalg.solve_ex(definite(x), matrix(x)[..., :2, :], left=False).result @ V,
    triangles=lambda x: linalg.solve_triangular(matrix(x), x[..., None], upper=False, unitriangular=True),
    inverse=lambda x: linalg.inv(definite(x)) @ V,
    determinant=lambda x: linalg.det(matrix(x)) + torch.logdet(definite(x)),
    larger_determinant=lambda x: linalg.det(F.pad(matrix(x), (1, 0, 0, 1), value=0.7)),
    cholesky=lambda x: torch.cholesky_solve(x[..., None], linalg.cholesky(definite(x), upper=True), upper=True),
    cholesky_inverse=lambda x: torch.cholesky_inverse(linalg.cholesky(definite(x))) @ V,
    powers=lambda x: linalg.matrix_power(matrix(x), 3)[:, 0, 1] / linalg.matrix_norm(matrix(x)),
    sparse=lambda x: (A.relu().to_sparse() @ x.sin().T).T,
    convolution=lambda x: F.conv1d(F.pad(x[:, None] ** 2, (1, 1), "circular"), V[:3].view(1, 1, 3), V[3:]),
    pooling=lambda x: F.avg_pool1d(x[:, None] ** 2, 2) * F.max_pool1d(x[:, None], 2),
    fourier=lambda x: torch.fft.irfft(torch.fft.rfft(x * x) * 1j * torch.arange(3)) + torch.fft.ifft(x * 1j + V).real,
)
def test_linear_algebra(function):
    assert_true_graph(function)


def test_the_pivot_is_chosen_at_each_point():
    points = [[0, 1, 2, 3], [2, 3, 0, 1], [1e-18, 1, 1, 1], [1, 1, 1e-18, 1]]
    assert_true_graph(lambda x: linalg.solve(x.view(-1, 2, 2), x[..., :2].cos()), points)


@pytest.mark.parametrize(
    "layer",
    [nn.Tanh(), nn.ReLU(), nn.GELU(), nn.SiLU(), nn.ELU(), nn.LeakyReLU(), nn.Mish(), nn.Dropout(), nn.LayerNorm(5)],
    ids=lambda layer: type(layer).__name__,
)
def test_a_small_network(layer):
    network = nn.Sequential(nn.Linear(WIDTH, 5), layer, nn.Linear(5, 2), nn.Sigmoid()).double().eval()
    for seed, weight in enumerate(network.parameters()):
        weight.data = random(*weight.shape, seed=seed)
    assert_true_graph(network)


def force(x):
    with torch.enable_grad():
        x = x if x.requires_grad else x.detach().requires_grad_()
        return torch.autograd.grad(energy(x).sum(), x, create_graph=True)[0]


@cases(
    autograd=force,
    grad=lambda x: torch.vmap(torch.func.grad(energy))(x),
    jacobian=lambda x: torch.vmap(torch.func.jacrev(lambda one: one.sin() * one[0]))(x),
    hessian=lambda x: torch.vmap(torch.func.hessian(energy))(x) @ V,
)
@pytest.mark.filterwarnings("ignore:.*torch.jit.script.* is deprecated")
def test_a_function_may_take_derivatives_itself(function):
    assert_true_graph(function)


@cases(
    arithmetic=lambda z: (z * z.flip(-1) - 2j) / (1 + z.conj()) + 1 / z,
    functions=lambda z: z.exp() + z.log() + z.sqrt() + z.sin() * z.cos() + z.tanh() + z.tan() + z.sgn(),
    powers=lambda z: z**3 + z**0 + z**-1 + z**0.3 + 2**z,
    polar=lambda z: torch.polar(z.abs() + z.norm(dim=-1, keepdim=True), 2 * z.angle()) + torch.exp(1j * z.imag),
    matrices=lambda z: linalg.solve(z[..., None] * z[..., None, :].conj() + 1j * torch.eye(2), z) @ (A[:2] + 1j),
    choices=lambda z: torch.where(z.real > 0, z, 1j) * torch.stack([z.sum(-1), z.conj().prod(-1)], -1),
)
def test_complex_numbers(function):
    assert_true_graph(lambda x: torch.view_as_real(function(torch.complex(x[..., :2], x[..., 2:]))))


@pytest.mark.parametrize("kind", ["step", "linear", "cubic"])
@pytest.mark.parametrize("axes", [1, 2, 3])
def test_a_table_inside_and_beyond_its_grid(kind, axes):
    grids = [np.array([-1.2, -0.5, 0.1, 0.4, 1.3, 1.5][: 6 - axis]) for axis in range(axes)]
    table = Table(grids, random(*map(len, grids)), kind)
    points = [*random(12, WIDTH).tolist(), [0.1] * WIDTH, [-1.2] * WIDTH, [1.5] * WIDTH]
    assert_true_graph(lambda x: table(*x[..., :axes].unbind(-1)) * x[..., 3], points)


@cases(
    truncated=lambda x: GRID[(2 * x[..., 0]).long()] * x[..., 1],
    rows=lambda x: A[x[..., 0].floor().long() % 4] * x,
    two_axes=lambda x: A[x[..., :2].abs().long().clamp(max=3), (x[..., 2:] > 0).long()] * x[..., :2],
    searched=lambda x: x * GRID[torch.bucketize(x.detach(), GRID[1:-1])] * torch.searchsorted(GRID, x.detach().round()),
    from_the_arguments=lambda x: x.sin().gather(-1, x.abs().argmax(-1, keepdim=True)) * x,
    selected=lambda x: A.index_select(0, x.argmin(-1)) * F.embedding(x.argmax(-1), A) * x * GRID.take(x.argsort(-1)),
    image=lambda x: F.interpolate(x[:, None] ** 2, size=7, mode="linear"),
)
def test_an_index_may_depend_on_the_arguments(function):
    assert_true_graph(function)


def test_an_index_out_of_range_gives_nan():
    outputs = traced(lambda x: V[x.long().clamp(-9, 9) // 2])[1]
    found = values_of(outputs, torch.tensor([[8.0, -9.0, math.nan, -8.0]], dtype=torch.float64))[0]
    assert found[:3].isnan().all() and found[3] == V[0]


def filled(x):
    y = torch.empty_like(x)
    y[..., 0], y[..., 1:] = 2.0, x[..., :3].sin()
    y[..., [0, 2]] += x[..., :2] ** 2
    return y


def through_views(x):
    y = matrix(x)
    row, diagonal = y[..., 1, :], y.diagonal(dim1=-2, dim2=-1)
    diagonal += x.cos()
    y.mT[..., 0, :].mul_(3).sub_(x)
    return y.triu_(-1).sum(-1) * row


def masked(x):
    y = x * x
    y[x > 1] = 0.5
    y[x[..., 0] < -1] = V
    y[x[..., 1] > 0, 2] = 3
    return y.masked_fill_(x < -1.5, 7)


def cleared(x):
    y = torch.full_like(x, math.nan)
    y[..., 0] = x[..., 1]
    return y.zero_().add_(x * x)


def at_moving_places(x):
    y = x.sin().clone()
    y[torch.arange(len(x)), x.argmax(-1)] = x[..., 0] ** 2
    return y.scatter(-1, x.argmin(-1, keepdim=True), 2.0).scatter_add(-1, (x > 0).long(), x**3)


def into_other_types(x):
    whole, z = torch.zeros(x.shape, dtype=torch.int64), x.new_zeros(x.shape, dtype=torch.complex128)
    whole[...], z.real, z.imag = 3 * x.detach(), x, x.flip(-1)
    return whole.masked_fill(x > 1, 2.5) * (z * z).imag


@cases(
    filled=filled,
    through_views=through_views,
    masked=masked,
    cleared=cleared,
    at_moving_places=at_moving_places,
    into_other_types=into_other_types,
    added_up=lambda x: x.index_add(-1, REPEATS, x.sin(), alpha=2).scatter_add(-1, REPEATS.expand(x.shape), x * x),
)
def test_assignment_into_a_tensor(function):
    assert_true_graph(function)


@cases(
    constants=lambda x: x * torch.tensor([0.1, 0.2, 0.3, 0.7]) + torch.tensor(0.1),
    picked=lambda x: x * torch.where(x > 0, 0.1, 0.7),
    from_truths=lambda x: x * (0.1 * (x > 0) + (x > 1).float() / 3 + 0.3 * x.long()),
    rounded=lambda x: x.float() * 0.1 + 0.3,
)
@pytest.mark.parametrize("default", [torch.float32, torch.float64])
def test_float32_is_rounded_as_torch_rounds_it(function, default):
    torch.set_default_dtype(default)
    try:
        assert_true_graph(function, order=0, tolerance=1e-14)
    finally:
        torch.set_default_dtype(torch.float32)


def inferred(x):
    with torch.inference_mode():
        return (3 * x).to(torch.int64).reshape(-1, 2, 2).mT.flatten(1).contiguous()


@cases(
    columns=lambda x: torch.stack([a * b for a, b in zip(x.unbind(-1), x.T, strict=True)], -1),
    pieces=lambda x: torch.cat([part.flip(-1) ** 2 for part in (*x.split([1, 3], -1), *x.chunk(2, -1))], -1),
    flattened=lambda x: (x.reshape(-1, 2, 2).mT.reshape(-1, 4) * x).view(*x.shape[:-1], 2, 2).movedim(-1, -2),
    broadcast=lambda x: torch.stack(torch.broadcast_tensors(x[..., :1], x * x, V, x.new_ones(())), -1),
    like=lambda x: torch.ones_like(x) + x.new_tensor([1, 2, 3, 4]) * torch.full_like(x, 0.1) * x + x.new_zeros(4),
    repeated=lambda x: x.repeat_interleave(2, -1) * x.tile(2) * x.repeat(1, 2).roll(1, -1),
    padded=lambda x: F.pad(x, (1, 1), "replicate") * F.pad(x, (2, 0), "reflect") * F.pad(x, (0, 2), value=2.5),
    windows=lambda x: x.unfold(-1, 2, 1).prod(-1) * torch.diag_embed(x)[..., 1:, [True, False, True, True]].sum(-1),
    empty=lambda x: x * x + x[..., :0].sum(-1, keepdim=True) + x[..., :0].prod(-1, keepdim=True),
)
def test_shapes_and_batches(function):
    assert_true_graph(function)


@cases(
    decomposed=lambda x: F.grid_sample(A.expand(len(x), 1, 4, 4), x.view(-1, 1, 2, 2) / 3, align_corners=True),
    inferred=inferred,
    distances=lambda x: torch.cdist(x.view(-1, 2, 2), A[:, :2]),
)
def test_values_are_followed_where_autograd_gives_no_curvature(function):
    """The first two convert types with an operation that calls itself a view."""
    assert_true_graph(function, order=0)


@cases(
    abs=lambda x: x.abs() + x.relu() + F.leaky_relu(x) + F.elu(x),
    clamp=lambda x: x.clamp(0, 1) + 3 * F.hardtanh(x, 0, 1),
    ties=lambda x: torch.maximum(x, x.flip(-1)) + torch.logaddexp(x, x.flip(-1)) + 3 * x.max(-1, True).values,
    norms=lambda x: x + x.norm(dim=-1, keepdim=True) + x.norm(3, dim=-1, keepdim=True),
    complex=lambda x: x + (x + 0j).abs(),
    far_out=lambda x: F.softplus(x, beta=1000) + (1000 * x).sigmoid() + x * x,
    signed_zero=lambda x: torch.atan2(0 - x, x - 2),
)
def test_slopes_at_a_kink_are_torchs(function):
    assert_true_graph(function, [[0, 0, 0, 0], [1, 0, 0, 1]], order=1)
