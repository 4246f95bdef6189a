"""Torch's functions of single numbers, in the graph's few operations. Each has torch's slope at its kink too.

A branch that is not picked keeps a finite slope, since autograd multiplies that by zero when torch evaluates the graph.
"""

import math
from dataclasses import dataclass
from typing import Any

from fourier_ocp.graph.nodes import Node, Number, Untraceable


@dataclass(frozen=True, eq=False)
class Complex:
    real: Node
    imag: Node

    def _of(self, other: Any) -> "Complex":
        return as_complex(other, self.real)

    def __add__(self, other: Any) -> "Complex":
        other = self._of(other)
        return Complex(self.real + other.real, self.imag + other.imag)

    def __mul__(self, other: Any) -> "Complex":
        other = self._of(other)
        return Complex(self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __sub__(self, other: Any) -> "Complex":
        return self + -self._of(other)

    def __rsub__(self, other: Any) -> "Complex":
        return -self + other

    def __truediv__(self, other: Any) -> "Complex":
        other = self._of(other)
        product, square = self * conjugate(other), other.real * other.real + other.imag * other.imag
        return Complex(product.real / square, product.imag / square)

    def __rtruediv__(self, other: Any) -> "Complex":
        return self._of(other) / self


def as_complex(value: Any, like: Node) -> Complex:
    if isinstance(value, Complex):
        return value
    graph = like.graph
    if isinstance(value, Node):
        return Complex(value, graph.zero)
    return Complex(graph.constant(value.real), graph.constant(value.imag))


def apply(name: str, *operands: Any) -> Any:
    if not any(isinstance(operand, Complex) for operand in operands):
        return next(operand for operand in operands if isinstance(operand, Node)).graph(name, *operands)
    if name not in _COMPLEX:
        raise Untraceable(f"there is no rule for {name} of a complex number")
    return _COMPLEX[name](*operands)


def less(a: Number, b: Number) -> Node:
    return apply("less", a, b)


def equal(a: Number, b: Number) -> Node:
    return apply("equal", a, b)


def pick(test: Node, a: Any, b: Any) -> Any:
    if isinstance(a, Complex) or isinstance(b, Complex):
        a, b = as_complex(a, test), as_complex(b, test)
        return Complex(pick(test, a.real, b.real), pick(test, a.imag, b.imag))
    return test.graph("pick", test, a, b)


def at_most(a: Number, b: Number) -> Node:
    return less(a, b) + equal(a, b)


def is_nan(a: Node) -> Node:
    return 1 - equal(a, a)


def sign_bit(a: Node) -> Node:
    return less(a, 0) + less(1 / a, 0)


def truth(a: Node) -> Node:
    return a if a.operation in ("less", "equal") else 1 - equal(a, 0)


def sign(a: Any) -> Any:
    return a / pick(size := absolute(a), size, 1) if isinstance(a, Complex) else less(0, a) - less(a, 0)


def absolute(a: Any) -> Node:
    return hypot(a.real, a.imag) if isinstance(a, Complex) else a * sign(a)


def root(total: Node, order: float = 2) -> Node:
    """Of a sum of powers. A norm has the slope 0 at 0."""
    return pick(none := equal(total, 0), 0, apply("pow", pick(none, 1, total), 1 / order))


def hypot(a: Node, b: Node) -> Node:
    return root(a * a + b * b)


def maximum(a: Node, b: Node) -> Node:
    return pick(less(a, b), b, pick(less(b, a), a, a * 0.5 + b * 0.5))


def minimum(a: Node, b: Node) -> Node:
    return pick(less(b, a), b, pick(less(a, b), a, a * 0.5 + b * 0.5))


def clamp(a: Node, low: Number | None = None, high: Number | None = None) -> Node:
    a = a if low is None else pick(less(a, low), low, a)
    return a if high is None else pick(less(high, a), high, a)


def hardtanh(a: Node, low: Number = -1, high: Number = 1) -> Node:
    return pick(at_most(a, low), low, pick(at_most(high, a), high, a))


def log_add_exp(a: Node, b: Node) -> Node:
    high, low = pick(second := less(a, b), b, a), pick(second, a, b)
    # Two equal infinities have no difference.
    return high + apply("log1p", apply("exp", pick(less(absolute(high), math.inf), low - high, 0)))


def truncated(a: Node) -> Node:
    return pick(less(a, 0), -apply("floor", -a), apply("floor", a))


def remainder(a: Node, b: Node) -> Node:
    rest = apply("fmod", a, b)
    return pick(less(rest * b, 0), rest + b, rest)


def floor_divide(a: Node, b: Node) -> Node:
    return apply("round", (a - remainder(a, b)) / b)


def sigmoid(a: Node) -> Node:
    """The exponential never overflows, so the slopes stay finite."""
    small = apply("exp", pick(negative := less(a, 0), a, -a))
    return pick(negative, small, 1) / (1 + small)


def softplus(a: Node, beta: Number = 1, threshold: Number = 20) -> Node:
    straight = less(threshold, a * beta)
    return pick(straight, a, apply("log1p", apply("exp", pick(straight, 0, a * beta))) / beta)


def nan_to_num(a: Node, nan: Number | None = None, high: Number | None = None, low: Number | None = None) -> Node:
    largest = math.nextafter(math.inf, 0)
    ends = pick(less(0, a), largest if high is None else high, -largest if low is None else low)
    return pick(equal(a, apply("finite", a)), a, pick(equal(a, a), ends, 0 if nan is None else nan))


def conjugate(a: Any) -> Any:
    return Complex(a.real, -a.imag) if isinstance(a, Complex) else a


def angle(a: Any) -> Node:
    return apply("atan2", a.imag, a.real) if isinstance(a, Complex) else less(a, 0) * math.pi


def polar(size: Node, turn: Node) -> Complex:
    return Complex(size * apply("cos", turn), size * apply("sin", turn))


def _complex_power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, Node) and exponent.is_constant and exponent.detail in range(17):
        return math.prod([base] * int(exponent.detail), start=exponent.graph.one)
    like = exponent.real if isinstance(exponent, Complex) else exponent
    return apply("exp", exponent * apply("log", as_complex(base, like)))


_COMPLEX: dict[str, Any] = {
    "exp": lambda a: polar(apply("exp", a.real), a.imag),
    "log": lambda a: Complex(apply("log", absolute(a)), angle(a)),
    "sqrt": lambda a: polar(apply("sqrt", absolute(a)), angle(a) * 0.5),
    "sin": lambda a: (apply("exp", a * 1j) - apply("exp", a * -1j)) * -0.5j,
    "cos": lambda a: (apply("exp", a * 1j) + apply("exp", a * -1j)) * 0.5,
    "tan": lambda a: apply("sin", a) / apply("cos", a),
    "sinh": lambda a: (apply("exp", a) - apply("exp", -a)) * 0.5,
    "cosh": lambda a: (apply("exp", a) + apply("exp", -a)) * 0.5,
    "tanh": lambda a: apply("sinh", a) / apply("cosh", a),
    "pow": _complex_power,
}
