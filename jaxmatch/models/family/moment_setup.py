"""Prepares a user's own moments and simulated draws for a fit, and tabulates moments in the data and the model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.formulas import dependent_columns
from jaxmatch.inference import Fit, call_on_columns
from jaxmatch.models.family import paper_moments, paths
from jaxmatch.models.family.kernels import expectations, moments
from jaxmatch.models.family.kernels.equilibrium import solve
from jaxmatch.models.family.kernels.expectations import FamilyData, Params
from jaxmatch.models.family.kernels.moments import Draws, Features, MomentData

_MOST_SEQUENCES = 1_000
_TABLE_DRAWS = 200


def without_repeats(
    loadings: Mapping[str, np.ndarray], known: Sequence[str], weights: np.ndarray
) -> dict[str, np.ndarray]:
    """Leave out the `known` sums of moments, and any moment that is a linear combination of others.

    For example, if all children are tested at one age, age times divorce is a multiple of divorce.
    """
    kept = {name: x for name, x in loadings.items() if name not in known}
    while found := dependent_columns(np.column_stack([x[weights > 0].ravel() for x in kept.values()])):
        del kept[list(kept)[found[-1]]]
    return kept


def own_moments(data: FamilyData, features: Features, table: pd.DataFrame) -> tuple[MomentData, list[str]]:
    """Check a user's function of moments on the data, and return the arrays for it and the moments' names."""
    if not callable(features):
        raise InputError("moments must be a function of one family's tests and a dict of its columns.")
    names = list[str]()

    def named(tests: moments.Tests, own: Any) -> Any:
        found = features(tests, own)
        names[:] = map(str, found) if isinstance(found, Mapping) else ()
        return found

    def observed(traits: Any) -> np.ndarray:
        return np.asarray(moments.observed.__wrapped__(MomentData(data, traits, None, None, named), data.seen))  # type: ignore[attr-defined]

    traits, values = call_on_columns(features, table, observed)
    if values.ndim != 2:
        raise InputError(
            f"moments must return a vector or a dict of numbers for a family, not shape {values.shape[1:]}."
        )
    if (bad := ~np.isfinite(values).all(axis=1)).any():
        raise InputError(
            f"moments is not finite for the families in rows {listing(table.index[bad])}. Check their columns."
        )
    return MomentData(data, traits, None, None, features), names or [f"moment {i}" for i in range(values.shape[1])]


def _is_exact(data: MomentData) -> bool:
    sequences = (2 * data.families.quality_levels) ** data.families.spans.shape[1]
    return data.features is moments.paper_features or sequences <= _MOST_SEQUENCES


def check_exact(data: MomentData) -> None:
    tests = data.families.spans.shape[1]
    if not _is_exact(data):
        raise InputError(
            f'{tests} tests have too many outcomes for exact moments of your own. Fit by method="simulated".'
        )


def draw_outcomes(rng: np.random.Generator, params: Params, data: FamilyData, draws: int) -> np.ndarray:
    """Simulate test outcomes, `2 * level + divorced`, with shape (families, draws, tests).

    Each draw has its own type of divorce cost and its own qualities at birth.
    """
    own, count = expectations.own_numbers(params, data), len(data.support)
    shape = data.quality_levels, data.marriage_levels
    eq = solve(expectations.game_of(own, *shape))
    _check_solved(np.asarray(eq.converged).reshape(2, -1).all(axis=0))
    is_high = rng.logistic(size=(count, draws)) < np.asarray(expectations.high_cost_odds(params, data))[:, None]
    solved = (np.arange(count)[:, None] + count * is_high).ravel()
    seen = paths.draw(rng, eq._events, expectations.born(own, *shape), expectations.twice(data.spans), solved)
    return seen.T.reshape(count, draws, -1)


def _check_solved(converged: Any) -> None:
    if not np.all(converged):
        raise InputError(f"No equilibrium was found for {np.sum(~np.asarray(converged)):,} families. Raise smoothing.")


def with_draws(data: MomentData, params: Params, draws: int, seed: Any) -> MomentData:
    """Return the data with simulated histories at `params`, from which expectations are computed by reweighting.

    The draws' features are centred on the mean of a second, independent set. Their own mean would bias the result.
    """
    families = data.families
    seen: Any = draw_outcomes(np.random.default_rng(seed), params, families, 2 * draws)
    values = jax.vmap(moments.observed, (None, 1), 1)(data, seen)
    seen, centre = jnp.asarray(seen[:, :draws]), values[:, draws:].mean(axis=1)
    chances, _ = expectations.expect(moments.chances_of_draws, dict(params), families, (families.spans, seen))
    return replace(
        data, draws=Draws(seen, (values[:, :draws] - centre[:, None]) / (draws * chances[:, :, None]), centre)
    )


def moment_table(params: Params, data: MomentData, names: list[str], fit: Any, weights: np.ndarray) -> pd.DataFrame:
    if _is_exact(data):
        means, converged = moments.expected(params, data)
        _check_solved(converged)
    else:
        drawn = draw_outcomes(np.random.default_rng(0), params, data.families, _TABLE_DRAWS)
        means = jax.vmap(moments.observed, (None, 1))(data, drawn).mean(axis=0)
    seen, fitted = (
        np.asarray(moments.loaded(x, data.loadings)) for x in (moments.observed(data, data.families.seen), means)
    )
    is_sampled = isinstance(fit, Fit) and fit.rows.weight_kind == "sampling"
    error = np.sqrt(weights ** (1 + is_sampled) @ (seen - fitted) ** 2)
    table = pd.DataFrame(
        {"data": weights @ seen, "model": weights @ fitted, "std_error": error}, pd.Index(names, name="moment")
    )
    table /= weights.sum()
    if data.loadings is not None:
        shares = table.loc["divorced", ["data", "model", "data"]].to_numpy()
        table.loc[list(paper_moments.GAPS)] /= np.where(shares * (1 - shares) > 0, shares * (1 - shares), np.nan)
    return table
