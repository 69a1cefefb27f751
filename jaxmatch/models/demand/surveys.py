"""From micro moments to arrays, to the model's values of them, and to their sampling variance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError, listing
from jaxmatch.inference import align_params
from jaxmatch.models.demand.columns import design_of
from jaxmatch.models.demand.data import Specification
from jaxmatch.models.demand.kernels.micro import Parts
from jaxmatch.models.demand.markets import Markets, Params
from jaxmatch.models.demand.micro import Key, MicroMoments
from jaxmatch.models.demand.moments import DemandData, Surveys, in_markets
from jaxmatch.numerics.factors import is_positive_definite


@dataclass(frozen=True)
class _Statistics:
    """The function from the model's survey sums to the micro moments' values.

    `keys` lists, for each survey, the means that its functions ask for. An empty key comes first, for the total weight.
    """

    keys: tuple[tuple[Key, ...], ...]
    functions: tuple[tuple[Callable[..., Any], ...], ...]

    def __call__(self, sums: Array) -> Array:
        found, done = [], 0
        for keys, functions in zip(self.keys, self.functions, strict=True):
            means = dict(zip(keys, sums[done : done + len(keys)] / sums[done], strict=True))
            found += [f(lambda *a, means=means, **k: means[Key(*a, **k)]) for f in functions]
            done += len(keys)
        return jnp.stack(found)


def _keys(survey: MicroMoments) -> tuple[Key, ...]:
    """Return the means that a survey's functions ask for, found by calling each function with a recording `mean`."""
    keys = {Key(): None}

    def mean(agent: str | None = None, first: str | None = None, second: str | None = None) -> Array:
        if not all(isinstance(x, str | None) for x in (agent, first, second)):
            raise InputError('The arguments of `mean` are expressions in text, as in mean(agent="age", first="1").')
        keys[Key(agent, first, second)] = None
        return jnp.ones(())

    for name, (_, function) in survey.moments.items():
        if getattr(jax.eval_shape(lambda f=function: f(mean)), "shape", None) != ():
            raise InputError(f"The function of the micro moment {name!r} must return one number.")
    return tuple(keys)


def _values(expression: str, table: pd.DataFrame) -> np.ndarray:
    if expression.strip() in ("1", "1.0"):
        return np.ones(len(table))
    return design_of(f"0 + I(1.0 * ({expression}))", table, remedy="Fill it in.").matrix[:, 0]


def _factors(spec: Specification, keys: list[Key]) -> list[np.ndarray]:
    """Return the agents', first choices' and second choices' arrays, with a part for each key on the second axis."""
    people, (markets, products) = spec.consumers, spec.ragged.shape

    @cache
    def of_agents(expression: str | None) -> np.ndarray:
        if expression is None:
            return np.ones(people.weights.shape)
        if people.table is None:
            raise InputError(f"A micro moment reads {expression!r} of the agents, but there are none. Pass a table.")
        return _values(expression, people.table)[people.rows]

    @cache
    def of_products(expression: str | None) -> np.ndarray:
        if expression is None:
            return np.ones((markets, products + 1))
        return np.pad(spec.ragged.pad(_values(expression, spec.products)), [(0, 0), (1, 0)])

    readers = of_agents, of_products, of_products
    return [np.stack([read(key[at]) for key in keys], axis=1) for at, read in enumerate(readers)]


@partial(jax.jit, static_argnames="statistics")
def _with_slopes(statistics: _Statistics, sums: Array) -> tuple[Array, Array]:
    """Return the micro moments' values, and their derivatives with respect to the survey sums."""
    return statistics(sums), jax.jacfwd(statistics)(sums)


@jax.jit
def _sums(params: Params, markets: Markets, parts: Parts) -> Array:
    found = in_markets(params, markets, parts=parts)
    return jnp.where(found["converged"].all(), found["sums"].sum(axis=0), jnp.nan)


class SurveyMoments:
    """One or several independent surveys, on one model's markets."""

    def __init__(self, spec: Specification, given: Any) -> None:
        self._surveys: list[MicroMoments] = list(given) if isinstance(given, list | tuple) else [given]
        if not (self._surveys and all(isinstance(x, MicroMoments) for x in self._surveys)):
            raise InputError("micro must be a demand.MicroMoments, or a list with one for each survey.")
        self.names = [str(name) for own in self._surveys for name in own.moments]
        if len(set(self.names)) < len(self.names):
            raise InputError("Two micro moments have the same name. Rename one.")
        self.observed = np.array([value for own in self._surveys for value, _ in own.moments.values()], dtype=float)
        if not np.isfinite(self.observed).all():
            raise InputError(f"{listing(np.array(self.names)[~np.isfinite(self.observed)])} has no value. Give one.")
        keys = tuple(map(_keys, self._surveys))
        self._statistics = _Statistics(keys, tuple(tuple(f for _, f in own.moments.values()) for own in self._surveys))
        self._markets, self._factors, self._latest = spec.data.markets, [], (b"", np.zeros(0))
        self.is_outdated = False  # whether the latest variance is that of an earlier point
        asked = [Key(**own.among or {}) for own in self._surveys]
        self._has_second = any(key.second is not None for own in (asked, *keys) for key in own)
        for survey, among, own in zip(self._surveys, asked, keys, strict=True):
            factors = _factors(spec, [among, *own])
            if min(x[:, 0].min() for x in factors) < 0:
                raise InputError("The expressions in `among` give a chance of being surveyed, so none may be negative.")
            if (labels := survey.markets) is not None:
                positions = list(map(spec.position, [labels] if np.ndim(labels) == 0 else labels))
                factors[0][~np.isin(np.arange(len(spec.labels)), positions), 0] = 0.0
            self._factors.append(factors)

    def _parts(self, pairs: bool) -> Parts:
        """Return the factors of each survey mean, weighted by the chance of being surveyed.

        With `pairs`, return the factors of the product of each pair of means' terms, which the variance needs.
        """
        found: list[list[np.ndarray]] = [[], [], []]
        for factors in self._factors:
            first, second = np.triu_indices(factors[0].shape[1] - 1)
            for kept, x in zip(found, factors, strict=True):
                kept.append(x[:, :1] * (x[:, 1 + first] * x[:, 1 + second] if pairs else x[:, 1:]))
        arrays: Any = [np.concatenate(own, axis=1) for own in found]
        return Parts(arrays[0], arrays[1], arrays[2] if self._has_second else None)

    def added_to(self, data: DemandData) -> DemandData:
        """Add each micro moment to the data, as an equation with a constant residual and a constant instrument."""
        count, first = len(self.names), len(data.effects)
        instruments = np.pad(np.asarray(data.instruments), [(0, 0), (0, count)], constant_values=1.0)
        surveys = Surveys(self._parts(False), self.observed, self._statistics)  # type: ignore[arg-type]
        equations = (*data.equations, *range(first, first + count))
        return jax.device_put(replace(data, instruments=instruments, equations=equations, surveys=surveys))  # type: ignore[arg-type]

    def predicted(self, params: Params) -> Array:
        return self._statistics(_sums(params, self._markets, self._parts(False)))

    def variance(self, params: Params) -> np.ndarray:
        """Return the covariance of the surveys' values: the user's, or else the model's by the delta method."""
        params = {name: np.asarray(x, float) for name, x in params.items() if name not in ("beta", "gamma")}
        point = b"at " + b"".join(x.tobytes() for x in params.values())
        if point != (latest := self._latest)[0]:
            sums = np.asarray(_sums(params, self._markets, self._parts(True)), float)
            self.is_outdated = bool(latest[0]) and not np.isfinite(sums).all()  # a search that has gone astray
            self._latest = latest = point, latest[1] if self.is_outdated else self._variance(sums)
        return latest[1]

    def _variance(self, sums: np.ndarray) -> np.ndarray:
        from scipy.linalg import block_diag

        squares: list[np.ndarray] = []
        for keys in self._statistics.keys:
            at, square = np.triu_indices(len(keys)), np.zeros((len(keys),) * 2)
            square[at] = square[at[::-1]] = sums[: len(at[0])]
            sums, squares = sums[len(at[0]) :], [*squares, square / np.maximum(square[0, 0], 1e-300)]
        values, slopes = map(np.asarray, _with_slopes(self._statistics, np.concatenate([x[0] for x in squares])))
        if not np.isfinite(values).all():
            raise InputError(
                f"The model has no value for {listing(np.array(self.names)[~np.isfinite(values)])}. Check that someone "
                "surveyed is in each group that it divides by, or start where the shares can be inverted."
            )
        pairs = list(zip(squares, self._surveys, strict=True))
        found = slopes @ block_diag(*((x - np.outer(x[0], x[0])) / own.respondents for x, own in pairs)) @ slopes.T
        for survey in (own for own in self._surveys if own.covariance is not None):
            places = np.flatnonzero(np.isin(self.names, list(map(str, survey.moments))))
            found[np.ix_(places, places)] = _given_covariance(survey)
        errors = np.sqrt(np.maximum(found.diagonal(), 1e-300))
        is_constant = errors <= 1e-9 * np.abs(values)
        if is_constant.any() or not is_positive_definite(found / np.outer(errors, errors) - 1e-10 * np.eye(len(found))):
            raise InputError(
                "A micro moment is constant, or follows from others as the last of some shares does. Remove it."
            )
        return found


def _given_covariance(survey: MicroMoments) -> np.ndarray:
    like = pd.DataFrame(0.0, list(survey.moments), list(survey.moments))
    found = np.asarray(
        align_params({"covariance": survey.covariance}, {"covariance": like}, "MicroMoments")["covariance"]
    )
    if found.shape != like.shape or not np.allclose(found, found.T, rtol=0, atol=1e-8 * np.abs(found).max()):
        raise InputError(f"The survey's covariance must be symmetric, with a row for each of its {len(like)} moments.")
    return found
