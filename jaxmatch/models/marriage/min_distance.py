"""The minimum-distance estimator of Galichon and Salanié, with its test of the specification.

It is generalised least squares on the equations that identify the gains. With parameters of tastes, the regressors are
noisy counts too, and a two-step estimator shrinks those parameters towards zero. Updating the weights continuously
removes that bias, as limited-information maximum likelihood does for two-stage least squares with many instruments.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.frames import formulas
from jaxmatch.frames.alignment import relabelled
from jaxmatch.inference import ChiSquaredTest, Fit, Linearization, fit_from_scores, labels_of, starting_values
from jaxmatch.models.marriage.identification_equations import Noise, Side, sides_of
from jaxmatch.models.marriage.interactions import reference_types, type_numbers
from jaxmatch.models.marriage.sampling import Sampling
from jaxmatch.models.marriage.specification import Specification
from jaxmatch.models.marriage.survey import CountVariance
from jaxmatch.numerics.factors import factor_of_rows
from jaxmatch.parallel.threads import threads_for

_PROBES = 200  # random vectors that estimate the distance's mean under a survey's design
_FEW_COUPLES = 5  # in a cell, below which the log of its count is noticeably biased
_MOST_STEPS = 100
_TOLERANCE = 1e-5  # on the length of the remaining step, in standard errors


def _orthonormalizer(columns: np.ndarray) -> np.ndarray:
    """Return the combinations of some independent columns that are orthonormal."""
    return np.linalg.inv(factor_of_rows(lambda: [columns])).T


class _Solution(NamedTuple):
    estimates: np.ndarray  # of the free parameters
    noise: Noise
    loading: np.ndarray  # from the products of the errors and `instruments` to the estimates
    instruments: np.ndarray  # the weighted regressors, combined so that those products have unit variance
    residuals: np.ndarray
    distance: float
    condition: float
    steps: int = 0
    remaining: float = 0.0  # the length of a further step, in standard errors


@dataclass(frozen=True, eq=False)
class _Equations:
    """`outcome = regressors @ free parameters + error`, in the cells with couples."""

    outcome: np.ndarray
    regressors: np.ndarray
    sides: list[Side]
    values: np.ndarray  # of all parameters: those held, and for the free ones those of Choo and Siow's model
    is_free: np.ndarray
    sampled: np.ndarray

    @property
    def gains(self) -> int:
        """The number of parameters before those of tastes."""
        return len(self.values) - sum(side.columns.shape[1] for side in self.sides)

    def filled(self, estimates: np.ndarray) -> np.ndarray:
        values = self.values.copy()
        values[self.is_free] = estimates
        return values

    def noise(self, estimates: np.ndarray) -> Noise:
        return Noise.of(self.sides, self.filled(estimates)[self.gains :], self.sampled)

    def _at(self, estimates: np.ndarray, noise: Noise, regressors: np.ndarray) -> _Solution:
        """Return the weighted regressors and the map from errors to estimates, at given estimates and weights."""
        basis = _orthonormalizer(regressors * np.sqrt(noise.precision)[:, None])
        columns, residuals = regressors @ basis, self.outcome - self.regressors @ estimates
        weighted = noise.solve(columns)
        sizes, directions = np.linalg.eigh(columns.T @ weighted)
        if not sizes[0] > 1e-11 * max(sizes[-1], 1.0):
            raise InputError('The cells with couples do not identify all the gains. Use fewer terms, or method="ml".')
        root = directions / np.sqrt(sizes)
        return _Solution(estimates, noise, basis @ root, weighted @ root, residuals, np.nan, sizes[-1] / sizes[0])

    def _distance(self, estimates: np.ndarray, noise: Noise) -> float:
        residuals = self.outcome - self.regressors @ estimates
        return max(float(residuals @ noise.solve(residuals[:, None])[:, 0]), 0.0)

    def weighted_at(self, first: np.ndarray) -> _Solution:
        """Return generalised least squares, with the weights of some first estimates."""
        found = self._at(first, noise := self.noise(first), self.regressors)
        estimates = first + found.loading @ (found.instruments.T @ found.residuals)
        residuals = self.outcome - self.regressors @ estimates
        return found._replace(estimates=estimates, residuals=residuals, distance=self._distance(estimates, noise))

    def _newton(self, estimates: np.ndarray, noise: Noise) -> tuple[_Solution, np.ndarray, bool]:
        """Return the continuously updated estimator's errors at a point, its next step, and whether it is convex there.

        The regressors are purged of the errors that the residuals imply for the counts. The covariance is the sandwich
        that allows for many equations (Newey and Windmeijer 2009).
        """
        pull = noise.solve((self.outcome - self.regressors @ estimates)[:, None])
        errors = noise.backward(pull)[:, 0] / self.sampled

        def for_free(columns: list[np.ndarray]) -> np.ndarray:
            return np.pad(np.hstack(columns), [(0, 0), (self.gains, 0)])[:, self.is_free]

        purged = self.regressors + for_free([side.slope_errors(errors) for side in self.sides])
        found = self._at(estimates, noise, purged)
        moves = for_free([side.slope_errors_transposed(pull[:, 0]) for side in self.sides]) @ found.loading
        whole = purged @ found.loading + noise.forward(moves / self.sampled[:, None])
        hessian = whole.T @ noise.solve(whole) - moves.T @ (moves / self.sampled[:, None])
        gradient, is_convex = found.instruments.T @ found.residuals, bool(np.linalg.eigvalsh(hessian)[0] > 1e-3)
        loading = found.loading @ np.linalg.inv(hessian) if is_convex else found.loading
        return found._replace(loading=loading, remaining=float(np.linalg.norm(gradient))), loading @ gradient, is_convex

    def continuously_updated(self) -> _Solution:
        """Minimise the distance, with weights that move with the parameters, by Newton's method from Choo-Siow."""
        is_gain = (np.arange(len(self.values)) < self.gains)[self.is_free]
        estimates = self.values[self.is_free]
        noise, gaps = self.noise(estimates), self.outcome - self.regressors @ estimates
        weighted = noise.solve(self.regressors[:, is_gain])
        products = weighted.T @ self.regressors[:, is_gain]
        estimates[is_gain] += np.linalg.lstsq(products, weighted.T @ gaps, rcond=None)[0]
        distance = self._distance(estimates, noise)
        for steps in range(_MOST_STEPS + 1):
            found, step, is_convex = self._newton(estimates, noise)
            found = found._replace(distance=distance, steps=steps, remaining=found.remaining if is_convex else np.inf)
            if found.remaining <= _TOLERANCE:
                break
            for trial in estimates + 0.5 ** np.arange(30)[:, None] * step:
                noise = self.noise(trial)
                if noise.own.min() > 0 and (lower := self._distance(trial, noise)) <= distance * (1 + 1e-10) + 1e-10:
                    estimates, distance = trial, lower
                    break
            else:
                break
        return found


@dataclass(frozen=True, eq=False)
class MinimumDistance:
    """The estimator at its solution."""

    params: dict[str, Any]  # labelled
    is_free: np.ndarray
    solution: _Solution
    kinds: np.ndarray  # the place in `spec.counts` of each cell used, and then of each type's singles
    df: int

    @classmethod
    def of(cls, spec: Specification, copies: np.ndarray, fixed: Any = None, steps: Any = None) -> MinimumDistance:
        """Solve the estimator. `copies` has, by market, the number of households sampled for each one counted."""
        if steps not in (None, 2, "continuous"):
            raise InputError(f'steps must be 2 or "continuous", not {steps!r}.')
        shape, sampled = spec.markets.shape, spec.counts * copies[:, None]
        size, places = int(np.prod(shape[1:])), np.arange(sampled.size).reshape(sampled.shape)
        rows = np.flatnonzero(sampled[:, :size].flat[spec.cells])
        cells, singles = spec.cells[rows], sampled[:, size:].ravel()
        kinds, effects = np.r_[places[:, :size].flat[cells], places[:, size:].ravel()], 0
        couples, is_reference = sampled.flat[kinds[: len(cells)]], singles == 0
        if not spec.markets.has_singles:
            is_reference = reference_types(type_numbers(cells, shape), len(singles))
            effects = int(np.count_nonzero(~is_reference))

        given, sides = starting_values(spec.reported(), {}, None, fixed), sides_of(spec, cells)
        values, is_free = map(np.concatenate, zip(*((x.value, ~x.where) for x in given.values()), strict=True))
        constants, slopes = zip(*(side.terms() for side in sides), strict=True)
        columns = np.hstack([spec.design.matrix[rows], *(-x for x in slopes)])
        outcome, regressors = (
            sum(constants) - columns @ (values * ~is_free),
            columns if is_free.all() else columns[:, is_free],
        )
        if not 0 < is_free.sum() <= len(cells) - effects:
            raise InputError(
                f"{len(cells) - effects:,} equations from the cells with couples cannot determine {is_free.sum()} free "
                "parameters. Use more types or markets, or change the formulas."
            )
        precisions = np.r_[couples, singles + is_reference * couples.mean()]  # any value will do for a normalisation
        equations = _Equations(outcome, regressors, sides, values, is_free, precisions)
        with threads_for(regressors.size * is_free.sum()):
            if found := formulas.dependent_columns(regressors):
                labels = np.array(labels_of(spec.reported()))[is_free][found]
                raise InputError(formulas.describe_collinear(labels.tolist()))
            if not is_free[equations.gains :].any():  # the weights are then known
                solution = equations.weighted_at(values[is_free])
            elif steps == 2:
                solution = equations.weighted_at(
                    (basis := _orthonormalizer(regressors)) @ (outcome @ regressors @ basis)
                )
            else:
                solution = equations.continuously_updated()
        parts = np.split(equations.filled(solution.estimates), np.cumsum([len(x.value) for x in given.values()]))
        params = {name: relabelled(x.labelled, own) for (name, x), own in zip(given.items(), parts, strict=False)}
        return cls(params, is_free, solution, kinds, int(len(cells) - effects - is_free.sum()))

    @property
    def converged(self) -> bool:
        return self.solution.remaining <= _TOLERANCE

    def _mean_distance(self, variance: CountVariance, per_count: np.ndarray) -> float:
        """Return the distance's mean under a survey's design, from random combinations of its rows if they are many."""
        rng, total, noise = np.random.default_rng(0), 0.0, self.solution.noise
        for sign, rows in ((1, variance.added), (-1, variance.removed)):
            if rows.shape[0] > _PROBES:
                errors = np.column_stack([rows.T @ rng.choice([-1.0, 1.0], rows.shape[0]) for _ in range(_PROBES)])
            else:
                errors = rows.T.toarray() * np.sqrt(_PROBES)
            errors = noise.forward(errors[self.kinds] * per_count[:, None])
            left = np.sum(errors * noise.solve(errors)) - np.sum((self.solution.instruments.T @ errors) ** 2)
            total += sign * left / _PROBES
        return total

    def _with_search(self, fit: Fit) -> Fit:
        """Record the steps of continuous updating, and whether they reached a minimum."""
        solution, failure = self.solution, ""
        if not self.converged:
            failure = (
                "the distance has no minimum near Choo and Siow's model at which the tastes are valid. Use fewer "
                'parameters for tastes, richer gains, or method="ml".'
            )
        search = {"optimizer": "Newton's method", "steps": solution.steps, "remaining_step": solution.remaining}
        diagnostics = replace(fit.diagnostics, **search, gradient=solution.remaining, failure=failure)  # type: ignore[arg-type]
        return replace(fit, converged=self.converged, diagnostics=diagnostics)

    def fit(self, spec: Specification, sampling: Sampling, correction: str) -> Fit:
        """Return the solution as a fit. If markets are clustered, it has errors from the residuals and no test."""
        solution, counts, cells = self.solution, spec.counts.ravel(), len(self.solution.residuals)
        per_count = 1 / np.where(counts[self.kinds] > 0, counts[self.kinds], np.inf)
        couples = solution.noise.sampled[:cells]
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
        scores[self.kinds[:cells]] = solution.instruments * (solution.residuals / couples)[:, None]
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
        fit = self._with_search(fit) if solution.steps or not self.converged else fit
        if not self.is_free.all():  # a zero row of the Jacobian marks a parameter as fixed
            fit = fit.reparameterize(Linearization.of(self.params, np.diag(1.0 * self.is_free)))
        if sampling.survey is not None:
            scores[self.kinds] = solution.noise.backward(solution.instruments) * per_count[:, None]
            fit = fit.with_given_covariance(loading @ sampling.survey.factor(scores), *sampling.survey[2:])
        elif not sampling.rows.clusters:
            fit = fit.with_given_covariance(loading, "sampling of households")
        if few := np.count_nonzero(couples < _FEW_COUPLES) + fit.diagnostics.dropped["zero cells"]:
            fit = fit.with_remarks(
                f"{few:,} cells have under {_FEW_COUPLES} sampled couples, which biases minimum distance and its test. "
                'Compare method="ml".'
            )
        return fit
