"""Small least-squares problems, in batches, whose rows may have any sizes and may repeat or vanish."""

import torch
from torch import Tensor

RIDGE = 1e-10


def combination(rows: Tensor, products: Tensor) -> Tensor:
    """The y [..., count] with rows·rowsᵀ·y = products, for `rows` [..., count, columns]."""
    norms = rows.norm(dim=-1, keepdim=True)
    inverse = torch.where(norms > 0, 1 / norms, 0)
    matrix = (rows * inverse) @ (rows * inverse).mT
    matrix.diagonal(dim1=-2, dim2=-1).add_(RIDGE)
    return (inverse * torch.linalg.solve_ex(matrix, inverse * products[..., None]).result)[..., 0].nan_to_num(0, 0, 0)
