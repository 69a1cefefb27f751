"""Policies of support and custody: a grid of them, the best one, and the welfare weights that one implies.

The source is Brown and Flinn (2007), section 3. A "lever" is one of a policy's two numbers, support or custody.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxmatch.errors import ConvergenceWarning, InputError, check_level, listing, warn
from jaxmatch.frames.alignment import is_unlabelled
from jaxmatch.inference import Estimates, Linearization, params_of
from jaxmatch.limits import check_size
from jaxmatch.models.family.kernels import welfare
from jaxmatch.models.family.kernels.equilibrium import check_ranges
from jaxmatch.models.family.kernels.expectations import FamilyData
from jaxmatch.models.family.kernels.welfare import AGENTS, LEVERS, OUTCOMES
from jaxmatch.report.convergence import heading
from jaxmatch.report.progress import Progress

# Second derivatives are differences of exact slopes this far apart. Exact ones would miss the many small kinks at which
# a parent starts to pay, and those are much of the curvature.
_STEP = 0.02
_MOST_POLICIES = 100_000
_LIMITS = np.array([[0.0, 0.99], [0.0, 1.0]])


class _Point(NamedTuple):
    """The mean outcomes under one policy, and their derivatives with respect to the parameters and the policy."""

    values: np.ndarray  # (outcomes,)
    in_params: np.ndarray  # (outcomes, parameters)
    in_policy: np.ndarray  # (outcomes, levers)


@dataclass(frozen=True, eq=False)
class Population:
    """The weighted families whose welfare is averaged, the parameters, and the fit that gave them if there is one."""

    data: FamilyData
    params: dict[str, Any]
    weights: np.ndarray
    fit: Estimates | None

    def at(self, policy: Any) -> _Point:
        """Return the outcomes and their derivatives under a policy. With None, each family keeps its own policy."""
        given = np.zeros(2) if policy is None else np.asarray(policy, dtype=float)
        found = welfare.with_slopes(self.params, self.data, given, np.full(2, policy is not None), self.weights)
        values, in_params, in_policy = jax.device_get(found)
        if not np.isfinite(values).all():
            where = "their own policies" if policy is None else f"support {given[0]:.3g} and custody {given[1]:.3g}"
            raise InputError(f"No equilibrium was found for some families at {where}. Raise smoothing.")
        order = self.params if self.fit is None else params_of(self.fit)
        return _Point(values, np.hstack([in_params[name].reshape(len(values), -1) for name in order]), in_policy)

    def second_derivatives(self, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the second derivatives of the three agents' welfare, by differences of the exact first derivatives.

        The first result has the shape (agents, parameters, levers), and the second (agents, levers, levers).
        """
        found = []
        for unit in np.eye(2):
            ends = [np.clip(policy + sign * _STEP * unit, *_LIMITS.T) for sign in (-1, 1)]
            low, high = map(self.at, ends)
            found.append([(b - a)[:3] / (unit @ (ends[1] - ends[0])) for a, b in zip(low[1:], high[1:], strict=True)])
        in_params, in_policy = (np.stack(parts, axis=-1) for parts in zip(*found, strict=True))
        return in_params, (in_policy + in_policy.swapaxes(1, 2)) / 2

    def table(self, values: np.ndarray, slopes: np.ndarray, index: pd.Index, level: float) -> pd.DataFrame:
        """Return a table of `values`, with delta-method intervals if there is a fit.

        A parameter without a standard error is treated as known, provided that the values hardly depend on it.
        """
        check_level(level)
        if self.fit is None:
            return pd.DataFrame({"estimate": values}, index)
        fit = self.fit
        is_harmless = fit.lacks_std_error & (
            np.abs(slopes * np.maximum(np.abs(fit.vector), 1)).max(axis=0)
            <= 1e-3 * np.abs(slopes * np.nan_to_num(fit.tidy()["std_error"].to_numpy())).max()
        )
        linear = Linearization.of(values, slopes * ~is_harmless, list(map(str, index)))
        return fit.derive(linear).tidy(level).drop(columns=["z", "p_value"]).set_axis(index)


def _policy(support: Any, custody: Any) -> np.ndarray:
    if np.ndim(support) or np.ndim(custody) or support is None or custody is None:
        raise InputError("support and custody must each be one number.")
    check_ranges({"support": support, "custody": custody})
    return np.array([support, custody], dtype=float)


def grid(population: Population, supports: Sequence[float], custodies: Sequence[float], level: float) -> pd.DataFrame:
    """Return the table of `Families.policy_grid`."""
    levels = [np.unique(np.asarray(x, dtype=float)) for x in (supports, custodies)]
    check_size("supports times custodies", len(levels[0]) * len(levels[1]), _MOST_POLICIES, 0)
    policies = [_policy(*pair) for pair in product(*levels)]
    if not policies:
        raise InputError("supports and custodies must each hold at least one number.")
    base, points = population.at(None), []
    with Progress("Policies", total=len(policies), unit="policy") as progress:
        for policy in policies:
            points.append(population.at(policy))
            progress.advance()
    codes = np.indices((len(OUTCOMES), *map(len, levels))).reshape(3, -1)
    index = pd.MultiIndex([OUTCOMES, *levels], codes, names=["outcome", *LEVERS])
    values, slopes = (np.stack([point[i] for point in points], axis=1) for i in (0, 1))
    table = population.table(values.ravel(), slopes.reshape(len(index), -1), index, level)
    change = population.table(
        (values - base.values[:, None]).ravel(),
        (slopes - base.in_params[:, None]).reshape(len(index), -1),
        index,
        level,
    )
    names = {"estimate": "change", "ci_low": "change_low", "ci_high": "change_high"}
    table = table.join(change.filter(list(names)).rename(columns=names))
    table.attrs = {"level": level}
    return table


@dataclass(frozen=True, eq=False)
class ImpliedWeights:
    """The welfare weights under which a policy satisfies a planner's first-order conditions.

    `Families.implied_weights` returns this result.

    Attributes:
        weights: A table with a row each for the father, the mother and the child. Its column `estimate` sums to one.
            Given a fit, it has standard errors and intervals too.
        hessian: The second derivatives of the weighted welfare with respect to support and custody.
        is_maximum: Whether `hessian` is negative definite, so that the policy is a local maximum.
        is_admissible: Whether the policy is a local maximum and no weight is negative.

    Examples:
        >>> from jaxmatch.models import family
        >>> families, tests, truth = family.simulate(seed=0, families=32)
        >>> model = family.Families(families, tests, **family.SIMULATED_FORMULAS)
        >>> implied = model.implied_weights(truth, support=0.17, custody=0.2)
        >>> isinstance(implied, family.ImpliedWeights), implied.weights.index.tolist()
        (True, ['father', 'mother', 'child'])
        >>> round(float(implied.weights["estimate"].sum()), 6)
        1.0
    """

    weights: pd.DataFrame
    hessian: pd.DataFrame
    is_maximum: bool
    is_admissible: bool

    def __repr__(self) -> str:
        shape = "is a local maximum" if self.is_maximum else "is NOT a maximum"
        sign = "" if self.weights["estimate"].min() >= 0 else " A weight is negative."
        return f"{heading(self)}{self.weights}\nUnder these weights the policy {shape}.{sign}"


def implied_weights(population: Population, support: float, custody: float, level: float) -> ImpliedWeights:
    """Solve the planner's two first-order conditions for welfare weights that sum to one."""
    policy = _policy(support, custody)
    conditions = np.vstack([population.at(policy).in_policy[:3].T, np.ones(3)])
    sizes = np.abs(conditions).max(axis=1, keepdims=True)
    if sizes.min() < 1e-9 or np.linalg.cond(conditions / sizes) > 1e8:
        raise InputError("Support and custody do not move welfare in two distinct ways here, so they imply no weights.")
    if np.any(policy[:, None] == _LIMITS):
        warn("The policy is at a limit, where the slope need not be zero. Other weights would choose it too.")
    inverse, (in_params, in_policy) = np.linalg.inv(conditions), population.second_derivatives(policy)
    weights = inverse[:, 2]
    hessian, slopes = np.tensordot(weights, in_policy, 1), -inverse[:, :2] @ np.tensordot(weights, in_params, 1).T
    is_maximum = bool(np.linalg.eigvalsh(hessian)[-1] < 0)
    table = population.table(weights, slopes, pd.Index(AGENTS, name="agent"), level)
    return ImpliedWeights(
        table, pd.DataFrame(hessian, LEVERS, LEVERS), is_maximum, is_maximum and bool(weights.min() >= 0)
    )


def _welfare_weights(given: Any) -> np.ndarray:
    if isinstance(given, Mapping) or (isinstance(given, pd.Series) and not is_unlabelled(given.index)):
        if not set(given.keys()) <= set(AGENTS) or len(set(given.keys())) < len(given):
            raise InputError(f"welfare_weights may name each of {listing(AGENTS)} once, not {listing(given.keys())}.")
        given = [given.get(agent, 0.0) for agent in AGENTS]
    weights = np.asarray(given, dtype=float)
    if weights.shape != (3,) or not (np.isfinite(weights).all() and weights.sum() > 0):
        raise InputError('welfare_weights must be three numbers with a positive sum, or a dict such as {"child": 1}.')
    return weights / weights.sum()


def optimum(population: Population, welfare_weights: Any, supports: Any, custodies: Any, level: float) -> pd.DataFrame:
    """Return the table of `Families.optimal_policy`.

    Welfare is far from concave in the policy, so a local search starts from each peak of a coarse grid.
    """
    from scipy.ndimage import maximum_filter
    from scipy.optimize import minimize

    weights = _welfare_weights(welfare_weights)
    if np.shape(supports) != (2,) or np.shape(custodies) != (2,) or np.diff([supports, custodies]).min() < 0:
        raise InputError("supports and custodies must each be a range, such as (0, 0.3).")
    low, high = map(_policy, supports, custodies)
    bounds = np.column_stack([low, high])
    with Progress("Searching policies", unit="policy") as progress:

        def loss(policy: np.ndarray) -> tuple[float, np.ndarray]:
            progress.advance()
            point = population.at(policy)
            return -weights @ point.values[:3], -weights @ point.in_policy[:3]

        nodes = np.stack(np.meshgrid(*[np.unique(np.linspace(a, b, 5)) for a, b in bounds], indexing="ij"), axis=-1)
        heights = -np.array([[loss(policy)[0] for policy in row] for row in nodes])
        peaks = nodes[heights == maximum_filter(heights, 3, mode="nearest")][:4]
        options = {"maxfun": 25, "maxls": 5, "ftol": 1e-12, "gtol": 1e-4}
        ends = [minimize(loss, peak, jac=True, method="L-BFGS-B", bounds=bounds, options=options) for peak in peaks]
        best = min(ends, key=lambda end: end.fun)
        policy, slope = best.x, -loss(best.x)[1]
        free = ~((policy <= low) & (slope <= 0) | (policy >= high) & (slope >= 0))
        in_params, in_policy = (np.tensordot(weights, x, 1) for x in population.second_derivatives(policy))
        hessian = in_policy[np.ix_(free, free)]
        is_peak = bool(np.all(np.linalg.eigvalsh(hessian) < 0))
        step = np.zeros(2)
        # Small jumps stop a line search short of where the slope is zero, so finish with Newton steps.
        for _ in range(5 * is_peak * bool(free.any())):
            step[free] = -np.linalg.solve(hessian, slope[free])
            trial = np.clip(policy + step, low, high)
            if np.linalg.norm((there := -loss(trial)[1])[free]) >= np.linalg.norm(slope[free]):
                break
            policy, slope = trial, there
    free &= (low < policy) & (policy < high)
    hessian, slopes = in_policy[np.ix_(free, free)], np.zeros((2, len(in_params)))
    slopes[free] = -np.linalg.solve(hessian, in_params.T[free]) if is_peak else 0.0
    table = population.table(policy, slopes, pd.Index(LEVERS, name="lever"), level)
    if not is_peak or np.abs(step).max() > _STEP:
        warn(
            "Welfare is too flat or too rough here to locate its peak. Compare policies on a grid.", ConvergenceWarning
        )
        table.iloc[:, 1:] = np.nan
    return table.assign(at_bound=~free)
