"""What torch's operations do to arrays of nodes, by their names in its dispatcher.

A rule has its operation's arguments, with arrays for tensors and for numbers that are operands. Where an operation has
several results, None stands for one that cannot be used. Operations without a rule are decomposed by torch.
"""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy import ndarray

from fourier_ocp.graph import algebra, ranks, scalars
from fourier_ocp.graph.nodes import FUNCTIONS
from fourier_ocp.graph.scalars import absolute, apply, at_most, clamp, equal, is_nan, less, pick, truth

Rule = Callable[..., Any]


def each(function: Rule) -> Rule:
    return lambda *arrays: np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _divide(a: ndarray, b: ndarray, rounding_mode: str | None = None) -> ndarray:
    rules = {None: operator.truediv, "floor": scalars.floor_divide, "trunc": lambda a, b: scalars.truncated(a / b)}
    return each(rules[rounding_mode])(a, b)  # type: ignore[arg-type]


def _axes(values: ndarray, dim: Any) -> list[int]:
    chosen = [dim] if isinstance(dim, int) else dim or range(values.ndim)
    return sorted(axis % values.ndim for axis in chosen) if values.ndim else []


def _reduction(combine: Rule, empty: float) -> Rule:
    def rule(values: ndarray, dim: Any = None, keepdim: bool = False, **_: Any) -> ndarray:
        # The traced result gives the shape, so `keepdim` changes nothing here.
        axes = _axes(values, dim)
        rows = np.moveaxis(values, axes, range(-len(axes), 0))
        rows = rows.reshape(math.prod(rows.shape[: values.ndim - len(axes)]), math.prod(values.shape[a] for a in axes))
        return np.array([reduce(combine, row) if len(row) else empty for row in rows], object)

    return rule


_sum, _product = _reduction(operator.add, 0), _reduction(operator.mul, 1)
_largest, _least = _reduction(scalars.maximum, -math.inf), _reduction(scalars.minimum, math.inf)
_squares = each(lambda a: (a * scalars.conjugate(a)).real if isinstance(a, scalars.Complex) else a * a)


def _mean(values: ndarray, dim: Any = None, keepdim: bool = False, **_: Any) -> ndarray:
    return _sum(values, dim) / math.prod(values.shape[axis] for axis in _axes(values, dim))


def _variance(values: ndarray, dim: Any = None, correction: float | None = None, **_: Any) -> ndarray:
    axes = _axes(values, dim)
    means = _mean(values, dim).reshape([1 if axis in axes else length for axis, length in enumerate(values.shape)])
    count = math.prod(values.shape[axis] for axis in axes)
    return _sum(_squares(values - means), dim) / (count - (1 if correction is None else correction))


def _max_or_min(largest: bool, over_all: Rule) -> Rule:
    return lambda values, *where: ranks.best(largest, values, *where) if where else over_all(values)


def _norm(values: ndarray, ord: float = 2, dim: Any = None, keepdim: bool = False, **_: Any) -> ndarray:
    if ord == 2:
        return each(scalars.root)(_sum(_squares(values), dim))
    sizes = each(absolute)(values)
    if math.isinf(ord):
        return (_largest if ord > 0 else _least)(sizes, dim)
    if not ord:
        return _sum(each(truth)(sizes), dim)
    return _sum(sizes, dim) if ord == 1 else each(scalars.root)(_sum(each(partial(apply, "pow"))(sizes, ord), dim), ord)


def _distances(a: ndarray, b: ndarray, p: float, compute_mode: Any = None) -> ndarray:
    return _norm(a[..., None, :] - b[..., None, :, :], p, -1)


def _cross(a: ndarray, b: ndarray, dim: int = -1) -> ndarray:
    return np.roll(a, -1, dim) * np.roll(b, -2, dim) - np.roll(a, -2, dim) * np.roll(b, -1, dim)


def _added_product(base: ndarray, a: ndarray, b: ndarray, beta: Any = 1, alpha: Any = 1) -> ndarray:
    return base * beta + (a @ b) * alpha


def _solve(matrix: ndarray, right: ndarray, left: bool = True, **_: Any) -> tuple[ndarray | None, ...]:
    if not left:
        found = algebra.solve(matrix.swapaxes(-1, -2), right.swapaxes(-1, -2)).swapaxes(-1, -2)
    else:
        is_vector = right.ndim == 1 or right.shape == matrix.shape[:-1]
        found = algebra.solve(matrix, right[..., None] if is_vector else right)
    return found, None, None, None


def _inverse(matrix: ndarray, **_: Any) -> tuple[ndarray, None]:
    return algebra.solve(matrix, _identity(matrix)), None


def _solve_triangular(
    matrix: ndarray, right: ndarray, upper: bool, left: bool = True, unitriangular: bool = False
) -> Any:
    matrix = np.where(np.eye(matrix.shape[-1], dtype=bool), matrix * 0 + 1, matrix) if unitriangular else matrix
    if left:
        return algebra.solve_triangular(matrix, right, upper)
    return algebra.solve_triangular(matrix.swapaxes(-1, -2), right.swapaxes(-1, -2), not upper).swapaxes(-1, -2)


def _cholesky(matrix: ndarray, upper: bool = False, **_: Any) -> tuple[ndarray, None]:
    return algebra.adjoint(algebra.cholesky(algebra.adjoint(matrix))) if upper else algebra.cholesky(matrix), None


def _cholesky_solve(right: ndarray, factor: ndarray, upper: bool = False) -> ndarray:
    lower = algebra.adjoint(factor) if upper else factor
    return algebra.solve_triangular(algebra.adjoint(lower), algebra.solve_triangular(lower, right, False), True)


def _round(values: ndarray, decimals: int = 0) -> ndarray:
    whole, shift = each(partial(apply, "round")), 10.0 ** abs(decimals)
    return whole(values * shift) / shift if decimals >= 0 else whole(values / shift) * shift


def _log_determinant(matrix: ndarray) -> tuple[ndarray | None, ...]:
    found = algebra.determinant(matrix)
    return each(scalars.sign)(found), each(lambda a: apply("log", absolute(a)))(found), None, None


def _identity(like: ndarray) -> ndarray:
    return like * 0 + np.eye(like.shape[-1]).astype(object)


SCALAR_RULES: dict[str, Rule] = {
    **{name: partial(apply, name) for name in (*FUNCTIONS, "pow", "atan2", "fmod")},
    **{
        name: getattr(scalars, name) for name in ("hypot", "sign", "angle", "polar", "sigmoid", "softplus", "remainder")
    },
    **{name: getattr(scalars, name) for name in ("floor_divide", "nan_to_num", "maximum", "minimum", "clamp")},
    **dict.fromkeys(("conj_physical", "_conj_physical"), scalars.conjugate),
    "mul": operator.mul,
    "neg": operator.neg,
    "abs": absolute,
    "sgn": scalars.sign,
    "complex": scalars.Complex,
    "trunc": scalars.truncated,
    "ceil": lambda a: -apply("floor", -a),
    "frac": lambda a: a - scalars.truncated(a),
    "reciprocal": lambda a: 1 / a,
    "rsqrt": lambda a: 1 / apply("sqrt", a),
    "exp2": lambda a: apply("pow", 2, a),
    "log2": lambda a: apply("log", a) / math.log(2),
    "log10": lambda a: apply("log", a) / math.log(10),
    "lerp": lambda a, b, share: a + share * (b - a),
    "relu": lambda a: pick(at_most(a, 0), 0, a),
    "clamp_min": clamp,
    "clamp_max": lambda a, high: clamp(a, None, high),
    "hardtanh": scalars.hardtanh,
    "lt": less,
    "gt": lambda a, b: less(b, a),
    "le": at_most,
    "ge": lambda a, b: at_most(b, a),
    "eq": equal,
    "ne": lambda a, b: 1 - equal(a, b),
    "isnan": is_nan,
    "signbit": scalars.sign_bit,
    "fmax": lambda a, b: pick(is_nan(b) + at_most(b, a), a, b),
    "fmin": lambda a, b: pick(is_nan(b) + at_most(a, b), a, b),
    "logaddexp": scalars.log_add_exp,
    "isinf": lambda a: equal(absolute(a), math.inf),
    "logical_not": lambda a: equal(a, 0),
    "logical_and": lambda a, b: truth(a) * truth(b),
    "logical_or": lambda a, b: truth(a) + truth(b),
    "logical_xor": lambda a, b: truth(a) - truth(b),
    "where": pick,
    "masked_fill": lambda a, test, value: pick(test, value, a),
}
# Their results have the shape that their operands are broadcast to.
ELEMENTWISE: dict[str, Rule] = {
    **{name: each(rule) for name, rule in SCALAR_RULES.items()},
    "round": _round,
    "div": _divide,
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "addcmul": lambda a, b, c, value=1: a + b * value * c,
    "addcdiv": lambda a, b, c, value=1: a + b * value / c,
    "fill": lambda a, value: value,
    "zero": lambda a: 0,
    "copy": lambda a, source, *_: source,
    "_to_copy": lambda a, **_: a,
}
# Their results have the right entries in the right order, in any shape.
OTHERS: dict[str, Rule] = {
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), np.matmul),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _added_product),
    "sum": _sum,
    "mean": _mean,
    "prod": _product,
    "amax": _largest,
    "amin": _least,
    "max": _max_or_min(True, _largest),
    "min": _max_or_min(False, _least),
    "argmax": lambda *arguments: ranks.best(True, *arguments)[1],
    "argmin": lambda *arguments: ranks.best(False, *arguments)[1],
    "cummax": partial(ranks.running_best, True),
    "cummin": partial(ranks.running_best, False),
    "sort": ranks.sort,
    "topk": lambda values, k, dim=-1, largest=True, in_order=True: ranks.top(values, k, dim, largest),
    "kthvalue": ranks.kth,
    "median": ranks.median,
    "var": _variance,
    "any": lambda values, *where: _sum(each(truth)(values), *where),
    **dict.fromkeys(("all", "_is_all_true"), lambda values, *where: _product(each(truth)(values), *where)),
    "cumsum": lambda values, dim, **_: np.cumsum(values, dim),
    "cumprod": lambda values, dim, **_: np.cumprod(values, dim),
    "logcumsumexp": lambda values, dim: np.frompyfunc(scalars.log_add_exp, 2, 1).accumulate(values, dim),
    "linalg_vector_norm": _norm,
    "_cdist_forward": _distances,
    "linalg_cross": _cross,
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": _inverse,
    "_linalg_det": lambda matrix: (algebra.determinant(matrix), None, None),
    "_linalg_slogdet": _log_determinant,
    "cholesky_inverse": lambda factor, upper=False: _cholesky_solve(_identity(factor), factor, upper),
    "linalg_cholesky_ex": _cholesky,
    "cholesky_solve": _cholesky_solve,
    "linalg_solve_triangular": _solve_triangular,
}
