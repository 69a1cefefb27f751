"""The equations that give each cell's gains from the counts (Galichon and Salanié 2022), and their sampling errors.

Twice the gains are the sum over the two sexes of `scale * (between + nesting * within)`, where `between` is the log of
the nest's couples over the singles, and `within` the log of the cell's couples over the nest's. Either the scales or
the nesting have parameters, so the equations are linear in them. Errors in the counts are relative, and are stacked:
the cells' couples first, and then the singles of every type in every market.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.frames.checks import interaction_codes
from jaxmatch.models.marriage.interactions import type_numbers
from jaxmatch.models.marriage.kernels.matching_functions import Nests, Scales
from jaxmatch.models.marriage.specification import Specification
from jaxmatch.models.marriage.tastes import SEXES


def _one_per_row(columns: np.ndarray, count: int, values: Any = 1.0) -> Any:
    from scipy import sparse

    entries = np.broadcast_to(values, columns.shape)
    return sparse.csr_array((entries, columns, np.arange(len(columns) + 1)), (len(columns), count))


class Side(NamedTuple):
    """One sex's terms in each cell's equation. Its scale, or else its nesting, is `base + columns @ parameters`."""

    between: np.ndarray
    within: np.ndarray
    types: Any  # sparse (cells, types of both sexes), with a one for this sex's
    nests: Any  # sparse (cells, groups), with a one for the type's nest; None without nests
    shares: Any  # sparse (groups, cells), with each cell's share of its group's couples
    base: np.ndarray
    columns: np.ndarray

    def terms(self) -> tuple[np.ndarray, np.ndarray]:
        """Return this sex's term in the gains when its parameters are zero, and the term's derivatives in them."""
        varying, rest = (self.between, 0.0) if self.nests is None else (self.within, self.between)
        return (rest + self.base * varying) / 2, self.columns * varying[:, None] / 2

    def slope_errors(self, errors: np.ndarray) -> np.ndarray:
        """Return the errors in the derivatives from `terms` that follow from one vector of errors in the counts."""
        couples, singles = np.split(errors, [len(self.base)])
        shared = self.types @ singles if self.nests is None else self.nests @ (self.shares @ couples)
        return self.columns * (couples - shared)[:, None] / 2

    def slope_errors_transposed(self, weights: np.ndarray) -> np.ndarray:
        """Return the derivative of `weights @ slope_errors` in each count's error."""
        own = self.columns * weights[:, None] / 2
        if self.nests is None:
            return np.vstack([own, -(self.types.T @ own)])
        return np.pad(own - self.shares.T @ (self.nests.T @ own), [(0, self.types.shape[1]), (0, 0)])


def sides_of(spec: Specification, cells: np.ndarray) -> list[Side]:
    """Return the men's and the women's side of some cells, all of which have couples."""
    markets, arrays, sides = spec.markets, spec.tastes and spec.tastes.arrays, []
    (market, _, *kinds), couples = np.unravel_index(cells, markets.shape), markets.couples.flat[cells]
    ones, singles = np.ones(len(cells)), np.hstack(markets.singles).ravel()
    for k, numbers in enumerate(type_numbers(cells, markets.shape)):
        between = np.log(couples / singles[numbers] if markets.has_singles else couples)
        side = Side(between, 0 * ones, _one_per_row(numbers, len(singles)), None, None, ones, ones[:, None][:, :0])
        if isinstance(arrays, Scales):
            side = side._replace(base=ones * (k == 0), columns=np.asarray(arrays[k])[market, kinds[k]])
        elif isinstance(arrays, Nests):
            nest, count = np.asarray(arrays[k]).flat[cells], len(spec.reported().get(f"{SEXES[k]}_nesting", ()))
            group = interaction_codes([numbers, nest])
            share = couples / np.bincount(group, couples)[group]
            nests, shares = (_one_per_row(group, group.max() + 1, values) for values in (1.0, share))
            columns = 1.0 * (nest[:, None] == np.arange(count))
            side = Side(
                between - np.log(share), np.log(share), side.types, nests, shares.T, 1.0 * (nest == count), columns
            )
        sides.append(side)
    return sides


@dataclass(frozen=True, eq=False)
class Noise:
    """The sampling errors of the equations, at some parameters.

    They are `own + nests @ shares` times the couples' errors, plus `types` times the singles'. Their covariance is
    diagonal but for what the cells share, so it is never formed. Without singles, `types` stands for effects, which are
    like singles whose errors have infinite variance.
    """

    own: np.ndarray
    nests: Any  # sparse, like the next two
    shares: Any
    types: Any
    sampled: np.ndarray  # the counts, which are their errors' precisions

    @classmethod
    def of(cls, sides: list[Side], params: np.ndarray, sampled: np.ndarray) -> Noise:
        """Return the errors' structure at `params`, which has the men's parameters of tastes and then the women's."""
        from scipy import sparse

        parts = np.split(params, [sides[0].columns.shape[1]])
        halves = [(side.base + side.columns @ own) / 2 for side, own in zip(sides, parts, strict=True)]
        if sides[0].nests is None:
            men, women = (sparse.diags_array(-half) @ side.types for side, half in zip(sides, halves, strict=True))
            nests = sparse.csr_array((len(halves[0]), 0))
            return cls(halves[0] + halves[1], nests, nests.T, men + women, sampled)
        columns = [sparse.diags_array(0.5 - half) @ side.nests for side, half in zip(sides, halves, strict=True)]
        nests, shares = sparse.hstack(columns, "csr"), sparse.vstack([side.shares for side in sides], "csr")
        return cls(halves[0] + halves[1], nests, shares, -(sides[0].types + sides[1].types) / 2, sampled)

    @property
    def precision(self) -> np.ndarray:
        """The inverse of the diagonal part of the covariance."""
        return self.sampled[: len(self.own)] / self.own**2

    @cached_property
    def _woodbury(self) -> tuple[Any, Any]:
        """Return F / D and the factors of `inverse(K) + F' F / D`, where the covariance is `D + F K F'`."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        couples, singles = np.split(self.sampled, [len(self.own)])
        columns, inner = self.types, sparse.diags_array(singles)
        if count := self.nests.shape[1]:
            noisy, identity = self.shares @ sparse.diags_array(1 / couples), sparse.eye_array(count)
            columns = sparse.hstack([columns, self.nests, sparse.diags_array(self.own) @ noisy.T], "csr")
            paired = sparse.block_array([[None, identity], [identity, -noisy @ self.shares.T]])
            inner = sparse.block_diag([inner, paired])
        weighted = sparse.diags_array(self.precision) @ columns
        return weighted, splu((inner + columns.T @ weighted).tocsc())

    def solve(self, errors: np.ndarray) -> np.ndarray:
        """Multiply some columns by the inverse of the covariance."""
        weighted, factors = self._woodbury
        found = weighted @ factors.solve(-(weighted.T @ errors))
        found += self.precision[:, None] * errors
        return found

    def forward(self, errors: np.ndarray) -> np.ndarray:
        """Map each column of errors in the counts to the errors that it causes in the equations."""
        couples, singles = np.vsplit(errors, [len(self.own)])
        return self.own[:, None] * couples + self.nests @ (self.shares @ couples) + self.types @ singles

    def backward(self, columns: np.ndarray) -> np.ndarray:
        """Apply the transpose of `forward`."""
        couples = self.own[:, None] * columns + self.shares.T @ (self.nests.T @ columns)
        return np.vstack([couples, self.types.T @ columns])
