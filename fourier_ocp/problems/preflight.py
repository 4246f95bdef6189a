"""Tries each of a problem's methods before training, so that a mistake is reported by name."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.errors import InputError, is_out_of_memory
from fourier_ocp.modes import ordinary
from fourier_ocp.problems.gradients import require_true_gradients
from fourier_ocp.problems.methods import METHODS
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.slips import device_advice, network_advice

# Two unequal sizes, so that a method which indexes from the left cannot pass by luck.
BATCH = (2, 13)
# Two fingerprints agree to this share of their size, which leaves room for constants in float32.
SAME = 1e-6


def preflight(model: Model) -> None:
    if model.chain is not None:
        # Each phase has been tried by itself, but not with the first one's start.
        return _try_gradients(model, ["boundary_constraints"])
    point = trial_points(model)
    for name in model.methods:
        try:
            _try_guess(model, point) if name == "guess" else _try_method(model, name, point)
        except InputError as error:
            advice = device_advice(model.problem, model.device, error) or network_advice(model.problem)
            raise (
                InputError(f"{model.name}.{name} cannot be used. {advice}") if advice else error
            ) from error.__cause__
    return _try_gradients(model, METHODS)


def _try_gradients(model: Model, methods: Iterable[str]) -> None:
    point = trial_points(model)
    t, s, x, u, p = (point[letter].flatten(0, 1) for letter in "tsxup")
    members = torch.cat([s, p], 1)
    sizes = torch.cat([t[:, None], x, u, model.family.choices(members)], 1).std(0)
    require_true_gradients(model, t, x, u, members, sizes, methods)


@torch.no_grad()
def fingerprint(model: Model, points: dict[str, Any] | None = None) -> dict[str, Any]:
    """What tells this problem from another with the same names: its limits, and its methods' values at a few points."""
    count = max(5, 2 * model.phases)
    points = points or {letter: part.flatten(0, 1)[:count].tolist() for letter, part in trial_points(model).items()}
    point = {letter: model.tensor(part) for letter, part in ({"s": points["x"]} | points).items()}
    found = {name: model.call(name, point) for name in METHODS}
    found["bounds"] = model.tensor(model.state_limits + model.control_limits)
    found["horizon"] = model.tensor(
        [span.length for span in model.chain.spans] if model.chain else model.horizon_limits
    )
    values = {name: [v if math.isfinite(v) else None for v in part.flatten().tolist()] for name, part in found.items()}
    return {"points": points, "values": values}


def differences(model: Model, stored: dict[str, Any]) -> list[str]:
    """The parts of the problem that do not match a stored `fingerprint`."""

    def same(now: list[float | None], then: list[float | None]) -> bool:
        a, b = (np.array(values, dtype=float) for values in (now, then))
        return a.shape == b.shape and np.allclose(a, b, SAME, 1e-15 * np.nanmax(np.abs(b), initial=0), equal_nan=True)

    found = fingerprint(model, stored["points"])["values"]
    return [name for name, values in stored["values"].items() if not same(found[name], values)]


@ordinary()
def explain_non_finite(model: Model, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> None:
    """Raise an error that names the first method with a non-finite value or slope at these points, if there is one."""
    point = {"t": t, "s": x[:, :1].expand_as(x), "x": x, "u": u, "p": p}
    for name, kind in METHODS.items():
        if name not in model.methods:
            continue
        arguments = [point[letter].detach().clone().requires_grad_(letter in "xu") for letter in kind.letters]
        with torch.enable_grad(), model.untimed():
            value = model.call(name, dict(zip(kind.letters, arguments, strict=True)))
            slopes = _slopes(value, [argument for argument in arguments if argument.requires_grad])
        for what, tensor in (("value", value), *(("derivative", slope) for slope in slopes)):
            bad = ~tensor.reshape(t.numel(), tensor.numel() // t.numel()).isfinite().all(-1)
            if bad.any():
                row = int(bad.int().argmax())
                where = model.describe(*(part.reshape(t.numel(), -1)[row] for part in (t, x, u, p)))
                raise InputError(
                    f"{model.name}.{name} has a non-finite {what} at {where}. Keep the solver away from there with "
                    "`bounds` or a `guess`, or smooth the formula: write a root or norm as sqrt(z + 1e-12). "
                    f"{model.raised}".strip()
                )


def trial_points(model: Model) -> dict[str, Tensor]:
    generator = torch.Generator().manual_seed(0)
    batch = BATCH[0], max(BATCH[1], 2 * model.phases)
    members = model.tensor(model.family.sample(math.prod(batch), generator)).view(*batch, -1)
    x, guesses = model.split(members)[0], model.family.choices(members)

    def uniform(*shape: int) -> Tensor:
        return model.tensor(torch.rand(*batch, *shape, generator=generator, dtype=torch.float64))

    low, high = model.control_low, model.control_high
    start = torch.where(low.isfinite(), low, (high - 1).clamp(max=0))
    u = start + (0.1 + 0.8 * uniform(len(model.controls))) * torch.where(
        low.isfinite() & high.isfinite(), high - low, 1
    )
    # Points must differ in every column, or mixing across the batch would go unseen.
    x = x + 1e-3 * uniform(len(model.states)) * torch.where(x == 0, 1, x.abs())
    t = model.horizon / model.phases * (uniform() + model.tensor(range(batch[1])) % model.phases)
    room = (model.choice_high - guesses, guesses - model.choice_low)
    steps = torch.minimum(model.choice_sizes, torch.maximum(*room)) * torch.where(room[0] < room[1], -1, 1)
    return model.point(
        t, x, u, model.family.with_choices(members, guesses + 0.1 * uniform(len(model.family.free)) * steps)
    )


def _call(label: str, method: Callable[..., Any], arguments: list[Tensor]) -> Any:
    given = [argument.detach().clone().requires_grad_(argument.requires_grad) for argument in arguments]
    return _guarded(label, lambda: method(*given), arguments)


def _guarded(label: str, action: Callable[[], Any], arguments: list[Tensor]) -> Any:
    try:
        return action()
    except InputError:
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise
        text = str(error)
        if "nference tensor" in text:
            remedy = "Its constants were made under torch.inference_mode(): build the problem outside it."
        elif "numpy" in text.lower():
            remedy = "Use torch functions, such as torch.sin, in place of NumPy's: the solver differentiates them."
        elif "dtype" in text or "scalar type" in text:
            remedy = "Make constants float64, like the arguments: x.new_tensor([...]) or dtype=torch.float64."
        elif "device" in text:
            remedy = f"Make constants on the arguments' device, {arguments[0].device}: x.new_tensor([...])."
        elif "in-place" in text or "inplace" in text:
            remedy = "Build a new tensor, with torch.stack or torch.where, in place of changing one."
        elif "ambiguous" in text or "Scalar" in text or "Python scalars" in text:
            remedy = "The arguments are batches: use torch.where for `if`, torch for math, and torch.stack for lists."
        else:
            remedy = "The arguments may have any leading shape: index them as x[..., 0] and stack along -1."
        shapes = ", ".join(str(list(argument.shape)) for argument in arguments)
        raise InputError(
            f"{label} failed on arguments of shapes {shapes}: {type(error).__name__}: {text.rstrip('.')}. {remedy}"
        ) from error


def _require_shape(label: str, value: Any, leading: tuple[int, ...], last: int | str | None) -> None:
    if not isinstance(value, Tensor):
        raise InputError(f"{label} must return a tensor, not {type(value).__name__}. Use torch.stack([...], -1).")
    wanted = [*leading] if last is None else [*leading, last]
    if value.dim() != len(wanted) or any(a != b for a, b in zip(value.shape, wanted, strict=True) if b != "count"):
        remedy = "Sum over the last axis, or index it." if last is None else "Use torch.stack([...], -1)."
        raise InputError(
            f"{label} returned shape {list(value.shape)} for t of shape {list(leading)}, but it must return "
            f"[{', '.join(map(str, wanted))}]. {remedy}"
        )
    if value.dtype != torch.float64:
        raise InputError(f"{label} returned {value.dtype}, which loses digits. Make tensors with x.new_zeros(...).")


def _slopes(value: Tensor, leaves: list[Tensor], weights: Tensor | None = None) -> list[Tensor]:
    if not value.requires_grad:
        return [torch.zeros_like(leaf) for leaf in leaves]
    weights = torch.ones_like(value) if weights is None else weights
    return list(torch.autograd.grad(value, leaves, weights, create_graph=True, materialize_grads=True))


@torch.enable_grad()
def _try_method(model: Model, name: str, point: dict[str, Tensor]) -> None:
    label, method, letters = f"{model.name}.{name}", model.methods[name], METHODS[name].letters
    last = None if name.endswith("cost") else len(model.states) if name == "dynamics" else "count"
    # Time and the parameters are differentiated only where something of them is free.
    constant = "t" * (not model.free) + "p" * all(name in model.states for name in model.family.free_names)
    arguments = [point[letter] for letter in letters]
    varied = [index for index, letter in enumerate(letters) if letter not in constant]
    leaves = [argument.clone().requires_grad_(index in varied) for index, argument in enumerate(arguments)]
    value = _guarded(label, lambda: method(*leaves), leaves)
    _require_shape(label, value, BATCH, last)
    if not all(torch.equal(leaf, argument) for leaf, argument in zip(leaves, arguments, strict=True)):
        raise InputError(f"{label} changes one of its arguments in place. Build a new tensor instead.")

    # Some functions, such as torch.cross without `dim`, mix points only where a batch is as long as a vector.
    lengths = {3, len(model.states), len(model.controls)} & set(range(2, BATCH[1]))
    parts: list[Any] = [(0, slice(0, 1)), (slice(None), -1), (slice(1, 2), slice(2, 7))]
    for part in parts + [(0, slice(length)) for length in lengths]:
        alone = _call(label, method, [leaf[part] for leaf in leaves])
        _require_shape(label, alone, tuple(arguments[0][part].shape), last)
        size = value.detach().nan_to_num(0, 0, 0).abs().amax((0, 1))
        if ((alone - value[part]).abs() > 1e-9 * size).any():
            raise InputError(
                f"{label} gives another value for a point when the rest of the batch changes: it mixes points across "
                "the batch, or is random. Reduce over the last axis only, as in x.sum(-1) or x.norm(dim=-1), and give "
                "torch.cross its dim=-1."
            )

    weights = torch.linspace(1, 2, value.numel(), dtype=value.dtype, device=value.device).view_as(value)
    variables = [leaves[index] for index in varied]
    slopes = _guarded(label, lambda: _slopes(value, variables, weights), leaves)
    _guarded(label, lambda: [_slopes(slope, variables) for slope in slopes], leaves)


def _try_guess(model: Model, point: dict[str, Tensor]) -> None:
    label = f"{model.name}.guess"
    pair = _call(label, model.methods["guess"], [point["t"], point["x"], point["p"]])
    if not (isinstance(pair, tuple | list) and len(pair) == 2):
        raise InputError(f"{label} must return a pair (x, u).")
    for letter, value, names in zip("xu", pair, (model.states, model.controls), strict=True):
        _require_shape(
            f"{label}, for {letter},", value.double() if torch.is_tensor(value) else value, BATCH, len(names)
        )
        if not value.isfinite().all():
            raise InputError(f"{label} returned a non-finite {letter}. Return finite values at every time.")
