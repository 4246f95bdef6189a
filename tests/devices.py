"""Device placement, as far as a CPU can show it."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class OneDevice(TorchDispatchMode):
    """Refuses what a GPU would. Meta tensors alone let some mixes pass; they do refuse any read by the host."""

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        tensors = [leaf for leaf in tree_leaves((arguments, keywords)) if torch.is_tensor(leaf) and leaf.dim()]
        if not any(word in str(function) for word in ("copy", "index.Tensor", "index_put")):
            assert len({tensor.device for tensor in tensors}) <= 1, function
        return function(*arguments, **(keywords or {}))
