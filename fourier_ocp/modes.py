"""Shields the solver from the modes of torch that a caller may have set, and the caller from the solver's.

The solver runs in inference mode, which spares a quarter of torch's overhead. Autograd cannot use a tensor that was
made there, so derivatives, a problem's own methods and whatever outlives the solver are `ordinary`.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import ContextDecorator, ExitStack, contextmanager
from functools import cached_property
from typing import Any, TypeVar

import torch

T = TypeVar("T")


class ordinary(ContextDecorator):
    """Outside inference mode, with gradients on or off."""

    def __init__(self, grad: bool = False) -> None:
        self.grad = grad

    def _recreate_cm(self) -> "ordinary":
        return ordinary(self.grad)

    def __enter__(self) -> None:
        # This switches gradients on, and its exit restores them.
        self.mode = torch.inference_mode(False)
        self.mode.__enter__()
        if not self.grad:
            torch.set_grad_enabled(False)

    def __exit__(self, *error: Any) -> None:
        self.mode.__exit__(*error)


def lasting_property(method: Callable[[Any], T]) -> "cached_property[T]":
    """A cached property that later gradients may pass through, whatever the mode of its first use."""
    return cached_property(ordinary()(method))


@ordinary()
def ordinary_copy(value: T) -> T:
    return copy.deepcopy(value)


def solver_mode(inference: bool = True) -> Any:
    return torch.inference_mode() if inference else torch.no_grad()


@contextmanager
def own_torch_modes() -> Iterator[None]:
    """Inference mode would record no derivatives, and half precision would spoil a problem's own constants."""
    dtype = torch.get_default_dtype()
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.autocast("cpu", enabled=False))
        if torch.cuda.is_available():
            stack.enter_context(torch.autocast("cuda", enabled=False))
        if dtype.itemsize < 4:
            stack.callback(torch.set_default_dtype, dtype)
            torch.set_default_dtype(torch.float32)
        yield
