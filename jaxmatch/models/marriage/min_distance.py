"""The minimum-distance estimator of Galichon and Salanié, with its test of the specification.

In each cell with couples, the gains equal a function of the counts that is linear in the tastes' parameters. The
estimator is generalised least squares on those equations, weighted by the inverse of their sampling covariance. That
covariance is diagonal but for the singles and the nests that cells share, so it is never formed.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.frames import formulas
from jaxmatch.frames.alignment import relabelled
from jaxmatch.frames.checks import interaction_codes
from jaxmatch.inference import ChiSquaredTest, Fit, Linearization, fit_from_scores, labels_of, starting_values
from jaxmatch.models.marriage.interactions import reference_types, type_columns, type_numbers
from jaxmatch.models.marriage.kernels.matching_functions import Nests, Scales
from jaxmatch.models.marriage.sampling import Sampling
from jaxmatch.models.marriage.specification import Specification
from jaxmatch.models.marriage.survey import CountVariance
from jaxmatch.models.marriage.tastes import SEXES
from jaxmatch.numerics.factors import least_squares
from jaxmatch.parallel.threads import threads_for

_PROBES = 200
_FEW_COUPLES = 5  # in a cell, below which the log of its count is noticeably biased


class _Side(NamedTuple):
    """One sex in each cell. Its half of the surplus is `scale * (between + nesting * within)`."""

    between: np.ndarray  # the log of the nest's couples over the singles
    within: np.ndarray  # the log of the cell's couples over the nest's
    group: np.ndarray | None  # a code for the type and the nest together
    name: str  # of its parameters, which are linear in the scale or else in the nesting
    base: np.ndarray  # whichever of the two varies is `base + columns @ parameters`
    columns: np.ndarray

    def terms(self) -> tuple[np.ndarray, np.ndarray]:
        """Return its half of the surplus with the parameters at zero, and the slopes in them."""
        varying, rest = (self.between, 0.0) if self.group is None else (self.within, self.between)
        return rest + self.base * varying, self.columns * varying[:, None]

    def scale_and_nesting(self, params: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        values = self.base + self.columns @ params.get(self.name, np.zeros(0))
        return (values, np.ones_like(values)) if self.group is None else (np.ones_like(values), values)


def _sides(spec: Specification, cells: np.ndarray) -> list[_Side]:
    markets, arrays, sides = spec.markets, spec.tastes and spec.tastes.arrays, []
    (market, _, *types), couples, ones = (
        np.unravel_index(cells, markets.shape),
        markets.couples.flat[cells],
        1.0 * (cells >= 0),
    )
    for k, sex in enumerate(SEXES):
        singles = markets.singles[k][market, types[k]] if markets.has_singles else ones
        side = _Side(np.log(couples / singles), 0 * ones, None, "", ones, np.zeros((len(cells), 0)))
        if isinstance(arrays, Scales):
            side = side._replace(name=f"{sex}_scale", base=ones * (k == 0), columns=arrays[k][market, types[k]])
        elif isinstance(arrays, Nests):
            name, nest = f"{sex}_nesting", np.asarray(arrays[k]).flat[cells]
            group, count = interaction_codes([market, types[k], nest]), len(spec.reported().get(name, ()))
            totals, columns = np.bincount(group, couples)[group], 1.0 * (nest[:, None] == np.arange(count))
            side = _Side(
                np.log(totals / singles), np.log(couples / totals), group, name, 1.0 * (nest == count), columns
            )
        sides.append(side)
    return sides


@dataclass(frozen=True, eq=False)
class _Noise:
    """The sampling errors of the equations.

    They are `own + nests @ shares` times the couples' relative errors, plus `types` times the singles'.
    Without singles, `types` stands for effects, which are like singles whose errors have infinite variance.
    """

    own: np.ndarray
    nests: Any  # sparse (cells, groups), like the next two
    shares: Any  # (groups, cells)
    types: Any  # (cells, types)
    couples: np.ndarray  # sampled
    singles: np.ndarray  # sampled, or the precision of the effects

    @classmethod
    def of(cls, sides: list[_Side], params: Any, types: np.ndarray, couples: np.ndarray, singles: np.ndarray) -> _Noise:
        from scipy import sparse

        (scales, nestings), cells = np.stack([x.scale_and_nesting(params) for x in sides], 1), np.arange(len(couples))
        if sides[0].group is not None and sides[1].group is not None:
            groups = np.stack([sides[0].group, sides[1].group + sides[0].group.max() + 1])
            nests = type_columns(groups, groups.max() + 1, (1 - nestings) / 2)
            shares = type_columns(groups, groups.max() + 1, np.exp([side.within for side in sides])).T
        else:
            nests, shares = sparse.csr_array((len(cells), 0)), sparse.csr_array((0, len(cells)))
        own = (scales * nestings).sum(axis=0) / 2
        return cls(own, nests, shares, type_columns(types, len(singles), -scales / 2), couples, singles)

    @cached_property
    def _woodbury(self) -> tuple[Any, Any]:
        """Return F / D and the factors of `inverse(K) + F' F / D`, where the covariance is `D + F K F'`."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        columns, inner = self.types, sparse.diags_array(self.singles)
        if count := self.nests.shape[1]:
            noisy, identity = self.shares @ sparse.diags_array(1 / self.couples), sparse.eye_array(count)
            columns = sparse.hstack([columns, self.nests, sparse.diags_array(self.own) @ noisy.T], "csr")
            inner = sparse.block_diag(
                [inner, sparse.block_array([[None, identity], [identity, -noisy @ self.shares.T]])]
            )
        weighted = sparse.diags_array(self.couples / self.own**2) @ columns
        return weighted, splu((inner + columns.T @ weighted).tocsc())

    def solve(self, errors: np.ndarray) -> np.ndarray:
        """Multiply some columns by the inverse of the covariance."""
        weighted, factors = self._woodbury
        return (self.couples / self.own**2)[:, None] * errors - weighted @ factors.solve(weighted.T @ errors)

    def forward(self, couples: np.ndarray, singles: np.ndarray) -> np.ndarray:
        return self.own[:, None] * couples + self.nests @ (self.shares @ couples) + self.types @ singles

    def backward(self, columns: np.ndarray) -> np.ndarray:
        """Apply the transpose of `forward`. The couples' rows come first."""
        return np.vstack(
            [self.own[:, None] * columns + self.shares.T @ (self.nests.T @ columns), self.types.T @ columns]
        )


class _Solution(NamedTuple):
    estimates: np.ndarray
    loading: np.ndarray  # from the products of the errors and `instruments` to the estimates
    instruments: np.ndarray  # the weighted regressors, combined so that those products have unit variance
    residuals: np.ndarray
    distance: float
    condition: float


def _least_squares(noise: _Noise, regressors: np.ndarray, outcome: np.ndarray) -> _Solution:
    basis = np.linalg.inv(np.linalg.qr(regressors * (np.sqrt(noise.couples) / noise.own)[:, None], mode="r"))
    columns = regressors @ basis
    weighted = noise.solve(np.column_stack([columns, outcome]))
    sizes, directions = np.linalg.eigh(columns.T @ weighted[:, :-1])
    if not sizes[0] > 1e-11 * max(sizes[-1], 1.0):
        raise InputError('The cells with couples do not identify all the gains. Use fewer terms, or method="ml".')
    root = directions / np.sqrt(sizes)
    instruments = weighted[:, :-1] @ root
    combination = root @ (instruments.T @ outcome)
    residuals = outcome - columns @ combination
    distance = max(float(residuals @ noise.solve(residuals[:, None])[:, 0]), 0.0)
    return _Solution(basis @ combination, basis @ root, instruments, residuals, distance, sizes[-1] / sizes[0])


@dataclass(frozen=True, eq=False)
class MinimumDistance:
    """The estimator at its solution."""

    params: dict[str, Any]  # labelled
    is_free: np.ndarray
    noise: _Noise
    solution: _Solution
    kinds: np.ndarray  # the place in `spec.counts` of each cell used, and then of each type's singles
    df: int

    @classmethod
    def of(cls, spec: Specification, copies: np.ndarray, fixed: Any = None) -> MinimumDistance:
        """`copies` is how many households were sampled for each one counted, by market."""
        shape, sampled = spec.markets.shape, spec.counts * copies[:, None]
        size, places = int(np.prod(shape[1:])), np.arange(sampled.size).reshape(sampled.shape)
        rows = np.flatnonzero(sampled[:, :size].flat[spec.cells])
        cells, singles = spec.cells[rows], sampled[:, size:].ravel()
        types, kinds = type_numbers(cells, shape), np.r_[places[:, :size].flat[cells], places[:, size:].ravel()]
        is_reference = singles == 0 if spec.markets.has_singles else reference_types(types, len(singles))
        effects = 0 if spec.markets.has_singles else np.count_nonzero(~is_reference)
        singles = singles + is_reference * sampled.flat[kinds[: len(cells)]].mean()

        given, sides = starting_values(spec.reported(), {}, None, fixed), _sides(spec, cells)
        values, is_free = (np.concatenate(x) for x in zip(*((x.value, ~x.where) for x in given.values()), strict=True))
        constants, slopes = zip(*(side.terms() for side in sides), strict=True)
        regressors = np.hstack([spec.design.matrix[rows], *(-x / 2 for x in slopes)])
        outcome, regressors = sum(constants) / 2 - regressors[:, ~is_free] @ values[~is_free], regressors[:, is_free]
        if not 0 < is_free.sum() <= len(cells) - effects:
            raise InputError(
                f"{len(cells) - effects:,} equations from the cells with couples cannot determine {is_free.sum()} free "
                "parameters. Use more types or markets, or change the formulas."
            )
        if found := formulas.dependent_columns(regressors):
            raise InputError(formulas.describe_collinear(np.array(labels_of(spec.reported()))[is_free][found].tolist()))

        def by_name(estimates: np.ndarray) -> dict[str, np.ndarray]:
            values[is_free] = estimates
            return dict(zip(given, np.split(values, np.cumsum([len(x.value) for x in given.values()])), strict=False))

        with threads_for(regressors.size * is_free.sum()):
            first = {} if spec.tastes is None else by_name(least_squares(regressors, outcome[:, None])[:, 0])
            noise = _Noise.of(sides, first, types, sampled.flat[kinds[: len(cells)]], singles)
            solution = _least_squares(noise, regressors, outcome)
        params = {name: relabelled(given[name].labelled, x) for name, x in by_name(solution.estimates).items()}
        return cls(params, is_free, noise, solution, kinds, int(len(cells) - effects - is_free.sum()))

    def _mean_distance(self, variance: CountVariance, per_count: np.ndarray) -> float:
        """Return the distance's mean under a survey's design, from random combinations of its rows if they are many."""
        rng, total = np.random.default_rng(0), 0.0
        for sign, rows in ((1, variance.added), (-1, variance.removed)):
            if rows.shape[0] > _PROBES:
                errors = np.column_stack([rows.T @ rng.choice([-1.0, 1.0], rows.shape[0]) for _ in range(_PROBES)])
            else:
                errors = rows.T.toarray() * np.sqrt(_PROBES)
            errors = self.noise.forward(*np.vsplit(errors[self.kinds] * per_count[:, None], [len(self.noise.own)]))
            left = np.sum(errors * self.noise.solve(errors)) - np.sum((self.solution.instruments.T @ errors) ** 2)
            total += sign * left / _PROBES
        return total

    def fit(self, spec: Specification, sampling: Sampling, correction: str) -> Fit:
        """With clusters of markets, the errors come from the residuals, and there is no test."""
        solution, counts, cells = self.solution, spec.counts.ravel(), len(self.noise.own)
        per_count = 1 / np.where(counts[self.kinds] > 0, counts[self.kinds], np.inf)
        test, name, distance = None, "Test of the specification", solution.distance
        if self.df and not sampling.rows.clusters:
            if sampling.survey is not None:
                name = f"{name}, with Rao and Scott's correction"
                distance *= self.df / self._mean_distance(sampling.survey, per_count)
            test = ChiSquaredTest(name, distance, self.df)
        scores, loading = (
            np.zeros((len(counts), len(solution.loading))),
            np.zeros((len(self.is_free), len(solution.loading))),
        )
        scores[self.kinds[:cells]] = solution.instruments * (solution.residuals / self.noise.couples)[:, None]
        loading[self.is_free] = solution.loading
        fit = fit_from_scores(
            self.params,
            scores[counts > 0],
            loading,
            sampling.rows,
            method="min_distance",
            objective=solution.distance,
            j_test=test,
            condition_number=solution.condition,
            dropped={"zero cells": int(np.sum(spec.markets.couples.flat[spec.cells] == 0)) + spec.without_gains},
            correction=correction,
        )
        if not self.is_free.all():  # which marks the others as fixed
            fit = fit.reparameterize(Linearization.of(self.params, np.diag(1.0 * self.is_free)))
        if sampling.survey is not None:
            scores[self.kinds] = self.noise.backward(solution.instruments) * per_count[:, None]
            fit = fit.with_given_covariance(loading @ sampling.survey.factor(scores), *sampling.survey[2:])
        elif not sampling.rows.clusters:
            fit = fit.with_given_covariance(loading, "sampling of households")
        if few := np.count_nonzero(self.noise.couples < _FEW_COUPLES) + fit.diagnostics.dropped["zero cells"]:
            fit = fit.with_remarks(
                f"{few:,} cells have under {_FEW_COUPLES} sampled couples, which biases minimum distance and its test. "
                'Compare method="ml".'
            )
        return fit
