"""Products of powers of many variables. Only some are kept, but with each one all that divide it.

They span what the products of `series` do for a long period. In this form a product takes one multiplication, and
its slopes are other products.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

# A product lists its factors' variables in order: (0, 0, 2) is z₀²·z₂.
Product = tuple[int, ...]


def divisors(product: Product) -> set[Product]:
    """Those with one factor less."""
    return {product[:place] + product[place + 1 :] for place in range(len(product))}


@dataclass(frozen=True, eq=False)
class Monomials:
    variables: int
    products: tuple[Product, ...]  # by degree: the constant, each variable, and then the others

    @classmethod
    def including(cls, variables: int, products: Iterable[Product] = ()) -> "Monomials":
        found = new = {(), *((variable,) for variable in range(variables)), *products}
        while new := {divisor for product in new for divisor in divisors(product)} - found:
            found = found | new
        return cls(variables, tuple(sorted(found, key=lambda product: (len(product), product))))

    def extended(self, ranked: Iterable[Product], most: int) -> "Monomials":
        """With the first of `ranked`, as long as there are no more than `most` in all."""
        found = set(self.products)
        for product in ranked:
            added, new = set(), {product} - found
            while new:
                added |= new
                new = {divisor for each in new for divisor in divisors(each)} - found
            if len(found) + len(added) > most:
                break
            found |= added
        return self if len(found) == len(self) else self.including(self.variables, found)

    def __len__(self) -> int:
        return len(self.products)

    @property
    def degree(self) -> int:
        return len(self.products[-1])

    @cached_property
    def ladder(self) -> list["Monomials"]:
        """Its beginnings, from the affine terms to all, each at least twice as long as the last."""
        ends = [len(self)]
        for end in reversed(self.ends[1:]):
            ends += [end] * (2 * end <= ends[-1] or end == self.ends[1] < ends[-1])
        return [Monomials(self.variables, self.products[:end]) for end in reversed(ends)]

    @cached_property
    def numbers(self) -> dict[Product, int]:
        return {product: number for number, product in enumerate(self.products)}

    @cached_property
    def powers(self) -> Tensor:
        """[functions, variables]."""
        (earlier, factors), powers = self.recipes, torch.zeros(len(self), self.variables, dtype=torch.int64)
        for first, end in pairwise(self.ends):
            powers[first:end] = powers[earlier[first:end]] + one_hot(factors[first:end], self.variables)
        return powers

    @cached_property
    def recipes(self) -> Tensor:
        """[2, functions]: each is an earlier function times a variable. The constant has zeros."""
        earlier, factors = [self.numbers[p[:-1]] for p in self.products[1:]], [p[-1] for p in self.products[1:]]
        return torch.from_numpy(np.array([[0, *earlier], [0, *factors]], np.int64))

    @cached_property
    def ends(self) -> list[int]:
        """Where the functions of each degree end."""
        return torch.tensor([len(list(same)) for _, same in groupby(self.products, len)]).cumsum(0).tolist()

    @cached_property
    def slopes(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """All that are not zero: the slope of this function, by this variable, is this power times this function."""
        (earlier, factors), lower = self.recipes, torch.zeros_like(self.powers)
        times = torch.zeros_like(lower)
        times[earlier[1:], factors[1:]] = torch.arange(1, len(self))
        # Without one of its other factors, a function is the earlier one without that, times its last factor.
        for first, end in pairwise(self.ends):
            before, last = earlier[first:end, None], factors[first:end, None]
            lower[first:end] = times[lower[before[:, 0]], last].scatter_(1, last, before)
        function, variable = self.powers.nonzero(as_tuple=True)
        return function, variable, self.powers[function, variable], lower[function, variable]

    def differentiated(self, coefficients: Tensor) -> Tensor:
        """[functions, ...] -> [functions, variables, ...]: the coefficients of a polynomial's slopes."""
        function, variable, power, lower = (part.to(coefficients.device) for part in self.slopes)
        table = coefficients.new_zeros(len(self), self.variables, *coefficients.shape[1:])
        table[lower, variable] = coefficients[function] * power.view(-1, *[1] * (coefficients.dim() - 1))
        return table

    @cached_property
    def _levels(self) -> list[Tensor]:
        """The recipes of each degree from 2, with the earlier function counted within its own degree."""
        spans = zip(self.ends, self.ends[1:], self.ends[2:], strict=False)
        return [self.recipes[:, first:end] - torch.tensor([[before], [0]]) for before, first, end in spans]

    def __call__(self, z: Tensor) -> Tensor:
        """[variables, points] -> [functions, points]."""
        levels = [torch.ones_like(z[:1]), z]
        for recipes in self._levels:
            earlier, factors = recipes.to(z.device)
            levels.append(levels[-1].index_select(0, earlier) * z.index_select(0, factors))
        return torch.cat(levels)
