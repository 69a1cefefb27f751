"""The three estimators, their starting values, and the check on a cost of divorce that is only bounded below."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmatch.errors import IdentificationWarning, InputError, JaxmatchWarning, check_count, listing, warn
from jaxmatch.frames.formulas import Design, dependent_columns
from jaxmatch.inference import problems
from jaxmatch.inference.fit import Fit
from jaxmatch.inference.gmm import gmm, weighted_objective
from jaxmatch.inference.hypotheses import generalized_inverse
from jaxmatch.inference.labelled import Labelled, relabelled
from jaxmatch.inference.mle import likelihood_objective, mle
from jaxmatch.inference.objectives import Objective
from jaxmatch.inference.optimizers import TrustRegion
from jaxmatch.inference.parameters import Fixed, Interval, Positive
from jaxmatch.inference.problems import Cells, as_arrays
from jaxmatch.inference.search import descend
from jaxmatch.inference.space import Space
from jaxmatch.inference.variance import Rows, Source, Variance
from jaxmatch.models.family import expectations, moments, paths, table4
from jaxmatch.models.family.equilibrium import PAIRS, check_ranges, solve
from jaxmatch.models.family.expectations import FamilyData, Params
from jaxmatch.models.family.moments import Draws, Features, MomentData

_START = {"consumption_weight": 0.8, "productivity": 0.3, "curvature": 0.6, "setback_rate": 0.07}
_START |= {"marriage_shock_rate": 0.25, "divorce_cost": 0.3}
_SHARES = ("consumption_weight", "curvature")
_MOST_SEQUENCES = 1_000
_REDRAWS, _TABLE_DRAWS = 2, 200
_HIGH_COST, _PROHIBITIVE_COST = 1.5, 50.0
_CRITICAL = 3.84 / 2  # at 5%, in log-likelihood


def default_start(data: FamilyData, designs: Mapping[str, Design], paired: Sequence[str]) -> Labelled:
    """Moderate primitives, and a regression of the first test's quality."""
    found: Labelled = {
        name: pd.Series(x, PAIRS[name]) if name in paired else np.float64(x) for name, x in _START.items()
    }
    level = np.asarray(data.seen)[:, 0] // 2 + 1.0

    def fitted(name: str, target: np.ndarray) -> pd.Series:
        return pd.Series(np.linalg.lstsq(designs[name].matrix, target)[0], designs[name].names, dtype=float)

    found |= {"quality": fitted("quality", level), "quality_spread": np.float64(0.3 * data.quality_levels)}
    return found | {
        "marriage": fitted("marriage", np.full(len(level), 0.5)),
        "cost_type": fitted("cost_type", 0 * level),
    }


def constrained(start: Mapping[str, Fixed]) -> dict[str, Any]:
    check_ranges({name: leaf.value for name, leaf in start.items()})
    found: dict[str, Any] = dict(start)
    for name in (name for name in (*_START, "quality_spread") if not start[name].where.any()):
        found[name] = Interval(start[name]._labelled, 0, 1) if name in _SHARES else Positive(start[name]._labelled)
    return found


def without_repeats(
    loadings: Mapping[str, np.ndarray], known: Sequence[str], weights: np.ndarray
) -> dict[str, np.ndarray]:
    """Leave out moments that are combinations of others, as that of age is if all children are tested at one age."""
    kept = {name: x for name, x in loadings.items() if name not in known}
    while found := dependent_columns(np.column_stack([x[weights > 0].ravel() for x in kept.values()])):
        del kept[list(kept)[found[-1]]]
    return kept


def own_moments(data: FamilyData, features: Features, table: pd.DataFrame) -> tuple[MomentData, list[str]]:
    """The arrays for a user's moments, and their names."""
    if not callable(features):
        raise InputError("moments must be a function of one family's tests and a dict of its columns.")
    traits, names = jax.device_put(as_arrays(table.rename(columns=str))), list[str]()

    def named(tests: moments.Tests, own: Any) -> Any:
        found = features(tests, own)
        names.extend(map(str, found) if isinstance(found, Mapping) else ())
        return found

    values = np.asarray(moments.observed.__wrapped__(MomentData(data, traits, None, None, named), data.seen))  # type: ignore[attr-defined]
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


def _check_exact(data: MomentData) -> None:
    tests = data.families.spans.shape[1]
    if not _is_exact(data):
        raise InputError(
            f'{tests} tests have too many outcomes for exact moments of your own. Fit by method="simulated".'
        )


def draw_outcomes(rng: np.random.Generator, params: Params, data: FamilyData, draws: int) -> np.ndarray:
    """(families, draws, tests), with the type of cost and the start drawn too."""
    own, shape, count = (
        expectations.own_numbers(params, data),
        (data.quality_levels, data.marriage_levels),
        len(data.support),
    )
    eq = solve(expectations.game_of(own, *shape))
    _check_solved(np.asarray(eq.converged).reshape(2, -1).all(axis=0))
    is_high = rng.logistic(size=(count, draws)) < np.asarray(expectations.high_cost_odds(params, data))[:, None]
    solved = (np.arange(count)[:, None] + count * is_high).ravel()
    seen = paths.draw(rng, eq._events, expectations.born(own, *shape), expectations.twice(data.spans), solved)
    return seen.T.reshape(count, draws, -1)


def _check_solved(converged: Any) -> None:
    if not np.all(converged):
        raise InputError(f"No equilibrium was found for {np.sum(~np.asarray(converged)):,} families. Raise smoothing.")


def _with_draws(data: MomentData, params: Params, draws: int, seed: Any) -> MomentData:
    """A second set of draws centres the first, which would be biased if it centred itself."""
    families = data.families
    seen: Any = draw_outcomes(np.random.default_rng(seed), params, families, 2 * draws)
    values = jax.vmap(moments.observed, (None, 1), 1)(data, seen)
    seen, centre = jnp.asarray(seen[:, :draws]), values[:, draws:].mean(axis=1)
    chances, _ = expectations.expect(moments.chances_of_draws, dict(params), families, (families.spans, seen))
    return replace(
        data, draws=Draws(seen, (values[:, :draws] - centre[:, None]) / (draws * chances[:, :, None]), centre)
    )


def _problem(function: Any, start: Mapping[str, Any], data: Any, cells: Cells, axes: int) -> problems.Problem:
    options: dict[str, Any] = {
        "weight_kind": None,
        "cluster": None,
        "missing": "allow",
        "sample": "main",
        "inputs": None,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxmatchWarning)  # the fit itself gives them
        return problems.prepare(function, Space.of(start), data, axes=axes, weights=cells, **options)


def _climbed(objective: Objective, values: np.ndarray, steps: int) -> np.ndarray:
    optimizer = TrustRegion(max_steps=steps, tolerance=0.5)
    return descend(objective, objective.space.coordinates(values), [optimizer], None, "").point


def _with_low_cost_start(start: Mapping[str, Any], starts: Any) -> Any:
    """From a high cost the slope is zero, even if the data call for a low one."""
    cost = start["divorce_cost"]
    if isinstance(cost, Fixed) or cost.value < _HIGH_COST or not (isinstance(starts, list | tuple) or starts == 1):
        return starts
    return [*(starts if starts != 1 else ()), {**start, "divorce_cost": _START["divorce_cost"]}]


def _with_cost_checked(fit: Fit, objective: Objective) -> Fit:
    """Refit with a prohibitive cost. If that does about as well, the data give the cost no upper bound."""
    is_cost = np.array(fit._labels) == "divorce_cost"
    if fit._fixed[is_cost].all() or not fit.converged:
        return fit
    remark = "The divorce cost is only bounded below: the fit is about as good if no high-cost couple ever divorces."
    if fit._flat[is_cost].any():
        return fit._remarked(remark) if fit._values[is_cost] > _START["divorce_cost"] else fit
    here = objective.quadratic(objective.space.coordinates(fit._values)).value
    prohibitive = np.where(is_cost, _PROHIBITIVE_COST, fit._values)
    for _ in range(4):
        there = objective.quadratic(objective.space.coordinates(prohibitive))
        if not there.value - there.remaining**2 < here + _CRITICAL:  # twice the gain that is promised
            return fit
        if there.value < here + _CRITICAL:
            warn(
                f"{remark} It has no standard error. To find that bound, refit with fixed= at lower values.",
                IdentificationWarning,
            )
            diagnostics = replace(fit.diagnostics, flat=(*fit.diagnostics.flat, {"divorce_cost": 1.0}))
            return replace(fit, diagnostics=diagnostics, _flat=np.column_stack([fit._flat, is_cost]))._remarked(remark)
        prohibitive = objective.space.natural(_climbed(objective, prohibitive, 3))[0]
    return fit


def by_likelihood(data: FamilyData, start: dict[str, Any], rows: Rows, options: dict[str, Any]) -> Fit:
    cells = Cells(rows, np.arange(rows.used))
    options = options | {"starts": _with_low_cost_start(start, options["starts"])}
    fit = mle(expectations.loglik, start, data, cov="opg", weights=cells, **options)
    fit = _with_cost_checked(fit, likelihood_objective(_problem(expectations.loglik, start, data, cells, 1)))
    return replace(fit, _title="Child investment and divorce, by maximum likelihood")


def by_moments(data: MomentData, start: dict[str, Any], rows: Rows, draws: int | None, options: dict[str, Any]) -> Fit:
    """The first step's weights come from the data alone. Simulated paths are drawn again after a rough first search."""
    cells, options = Cells(rows, np.arange(rows.used)), dict(options)
    values = np.asarray(moments.loaded(moments.observed(data, data.families.seen), data.loadings))
    varies, names = np.ptp(values[rows.multipliers > 0], axis=0) > 0, np.array(options["moment_names"])
    remarks = [f"Left out, since the data do not vary in them: {listing(names[~varies])}."] * (not varies.all())
    if remarks and (data.loadings is None or options["weight_matrix"] is not None):
        raise InputError(f"The data do not vary in the moments {listing(names[~varies])}. Pass other moments.")
    if remarks and data.loadings is not None:
        data, values, options["moment_names"] = (
            replace(data, loadings=data.loadings[:, varies]),
            values[:, varies],
            names[varies],
        )
    root = generalized_inverse(np.atleast_2d(np.cov(values.T, aweights=rows.multipliers, ddof=0)))[0]
    if options["weight_matrix"] is None:
        options["weight_matrix"] = root.T @ root
    if draws is None:
        _check_exact(data)
    else:
        check_count("draws", draws, 2)
        space = Space.of(start)
        point = space.natural(space.start)[0]
        for stream in range(_REDRAWS + 1):
            data = _with_draws(data, space.layout.unflatten(point), draws, [options["seed"], stream])
            if stream < _REDRAWS:
                problem = _problem(moments.residuals, start, data, cells, 2)
                point = space.natural(
                    _climbed(weighted_objective(problem, root / np.sqrt(rows.multipliers.sum())), point, 6)
                )[0]
        start = moved(start, space.layout.unflatten(point))
    options["starts"] = _with_low_cost_start(start, options["starts"])
    fit = gmm(moments.residuals, start, data, weights=cells, missing="allow", **options)
    if fit.converged:
        spread = Variance(((Source(fit._basis.scores, rows, "robust"), np.eye(len(root.T))),), len(root.T)).matrix()
        problem = _problem(moments.residuals, start, data, cells, 2)
        fit = _with_cost_checked(fit, weighted_objective(problem, generalized_inverse(spread)[0]))
    if data.features is moments.paper_features and (unused := np.count_nonzero(data.families.spans[:, 2:])):
        remarks.append(f"These moments use each child's first two tests, and leave out {unused:,} later ones.")
    return replace(
        fit._remarked(*remarks), _title=f"Child investment and divorce, by {'simulated ' * bool(draws)}moments"
    )


def moved(start: Mapping[str, Any], params: Params) -> dict[str, Any]:
    """The same constraints, at other values."""
    return constrained({name: Fixed(relabelled(x._labelled, params[name]), x._fixed()) for name, x in start.items()})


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
    is_sampled = getattr(getattr(fit, "_rows", None), "weight_kind", None) == "sampling"
    error = np.sqrt(weights ** (1 + is_sampled) @ (seen - fitted) ** 2)
    table = pd.DataFrame(
        {"data": weights @ seen, "model": weights @ fitted, "std_error": error}, pd.Index(names, name="moment")
    )
    table /= weights.sum()
    if data.loadings is not None:
        shares = table.loc["divorced", ["data", "model", "data"]].to_numpy()
        table.loc[list(table4.GAPS)] /= np.where(shares * (1 - shares) > 0, shares * (1 - shares), np.nan)
    return table
