"""Device placement, as far as a CPU can show it."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class OneDevice(TorchDispatchMode):
    """Refuses what a GPU would. Meta tensors alone let some mixes pass; they do refuse any read by the host."""

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        tensors = [leaf for leaf in tree_leaves((arguments, keywords)) if torch.is_tensor(leaf) and leaf.dim()]
        if not any(word in str(function) for word in ("copy", "index.Tensor", "index_put")):
            assert len({tensor.device for tensor in tensors}) <= 1, function
        return function(*arguments, **(keywords or {}))


GPU = torch.device("cuda", 0)
# These take tensors of both devices. So does indexing, with indices on the CPU.
MIXING = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "view_as", "expand_as", "reshape_as", "grad", "to"}


def _is_on_gpu(tensor):
    return getattr(tensor.untyped_storage(), "on_gpu", False)


def _marked(result):
    for tensor in filter(torch.is_tensor, tree_leaves(result)):
        tensor.untyped_storage().on_gpu = True
    return result


class PretendGpu(TorchFunctionMode):
    """Marks some of the CPU's memory as a GPU's, and refuses what a GPU would: mixing the two, and NumPy."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords, name = dict(keywords or {}), getattr(function, "__name__", "")
        tensors = [leaf for leaf in tree_leaves((arguments, keywords)) if torch.is_tensor(leaf)]
        there = any(map(_is_on_gpu, tensors))
        if name == "__get__":
            answers = {"device": GPU, "is_cuda": True, "is_cpu": False} if there else {}
            return (
                answers.get(function.__self__.__name__)
                if function.__self__.__name__ in answers
                else function(*arguments)
            )
        if name == "__deepcopy__":
            return (_marked if _is_on_gpu(arguments[0]) else lambda same: same)(function(*arguments))
        if name in ("to", "cpu", "cuda"):
            return self._moved(name, *arguments, **keywords)
        if there and name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy.")
        if name in ("__getitem__", "__setitem__", "index_put", "index_put_") and _is_on_gpu(tensors[0]):
            tensors = [tensors[0], *filter(torch.is_tensor, arguments[2:] if "put" in name else ())]
        if name.startswith("new_"):
            tensors, there = tensors[:1], _is_on_gpu(tensors[0])
        if name != "_parse_to" and (device := keywords.pop("device", None)) is not None:
            result, wanted = function(*arguments, **keywords), torch.device(device).type == "cuda"
            shared = name == "as_tensor" and _is_on_gpu(result) != wanted
            return (_marked if wanted else lambda same: same)(result.clone() if shared else result)
        if there and name not in MIXING and any(tensor.dim() and not _is_on_gpu(tensor) for tensor in tensors):
            raise RuntimeError(f"Expected all tensors to be on the same device, but {name} found cuda:0 and cpu!")
        result = function(*arguments, **keywords)
        return _marked(result) if there and name not in MIXING - {"grad"} else result

    def _moved(self, name, tensor, *arguments, copy=False, **keywords):
        if arguments and torch.is_tensor(like := arguments[0]):
            device, dtype = GPU if _is_on_gpu(like) else like.device, like.dtype
        else:
            device, dtype, *_ = torch._C._nn._parse_to(*(arguments if name == "to" else [name]), **keywords)
        wanted = _is_on_gpu(tensor) if device is None else device.type == "cuda"
        result = tensor.to(dtype or tensor.dtype, copy=copy or wanted != _is_on_gpu(tensor))
        return _marked(result) if wanted else result
