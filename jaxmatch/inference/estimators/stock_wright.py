"""Stock and Wright's (2000) S set: a confidence set for a GMM parameter that may be weakly identified."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmatch.errors import ConvergenceWarning, InputError, check_level, listing, suggestion, warn
from jaxmatch.frames.rows import Rows
from jaxmatch.inference.estimators.concentration import ConcentratedMoments
from jaxmatch.inference.estimators.inversion import Inversion
from jaxmatch.inference.estimators.moment_system import MomentSystem
from jaxmatch.inference.estimators.preparation import prepare
from jaxmatch.inference.parameters.constraints import unbounded
from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.results.confidence_set import ConfidenceSet
from jaxmatch.inference.results.fit import Fit
from jaxmatch.limits import MOST_REPEATS, check_size
from jaxmatch.parallel import resources
from jaxmatch.parallel.resources import DeviceOption
from jaxmatch.report.progress import Progress

_OFFSETS = np.r_[np.sinh(np.arange(0.25, 3.8, 0.25)), np.geomspace(40, 1e5, 12)]  # in standard errors
_REVISIONS = 5  # of the set, each after a lower minimum was found at one of its ends
_LOG_REACH = 20  # how far a log or log odds is searched beyond its starting value and its estimate


@resources.applied("devices")
def stock_wright(
    moments: Callable[..., Any],
    fit: Fit,
    data: Any,
    name: str,
    *,
    level: float = 0.95,
    grid: Any = None,
    projection: bool = False,
    center: bool | None = None,
    missing: str = "raise",
    device: DeviceOption = None,
    memory: float | None = None,
) -> ConfidenceSet:
    """Return a confidence set for one parameter of a GMM fit that is valid however weakly it is identified.

    The statistic is `S = n g' inv(V) g`, where g is the moments' mean and V their variance at the same parameters
    (Stock and Wright 2000). At each value of the parameter, S is minimised over the other parameters. The set holds
    the values at which S is below the chi-squared critical value. With m moments and k other parameters, there are
    m - k degrees of freedom.

    Args:
        moments: The function that was fitted, since a fit does not hold it.
        fit: The function's fit by `jm.gmm`, which supplies the constraints, weights, and clusters or Newey-West lags.
        data: The data that was fitted.
        name: The parameter's label in `fit.tidy()`. It may not be an entry of a `Simplex` or `Covariance`.
        level: The confidence level.
        grid: Values of the parameter to try, between which the search adds more. The default runs 100,000 standard
            errors each way from the estimate, or close up to the parameter's bounds.
        projection: Whether to use as many degrees of freedom as moments. The set is then conservative, and valid even
            if the other parameters are weakly identified too.
        center: Whether V subtracts the moments' means. The default is the fit's choice.
        missing: What to do about NaN in the data: `"raise"`, `"drop"` or `"allow"`. Give the value that `jm.gmm` got.
        device: Where to run: a name such as `"gpu"`, one of `jax.devices()`, or a list of this process's devices.
        memory: The gigabytes of each device's memory that may be used. The default is all of it.

    Returns:
        A `jm.ConfidenceSet`, which may be unbounded, in pieces or empty. Its `method` gives the range that was
        searched. A piece that reaches an end of that range is extended to the parameter's bound, or to infinity.

    Examples:
        >>> def moments(params, y):
        ...     return (y - params["mean"])[:, None]
        >>> y = np.arange(10.0)
        >>> fit = jm.gmm(moments, {"mean": 0.0}, y)
        >>> np.round(jm.stock_wright(moments, fit, y, "mean").intervals, 3).tolist()
        [[2.232, 6.768]]
    """
    from scipy.special import chdtri

    check_level(level)
    _check_fit(fit)
    space, which = _coordinate(fit, name)
    raw, position = space.coordinates(fit._values), fit._labels.index(name)
    bounds = tuple(float(own[which]) for own in space.bounds())
    points = _default_grid(fit, space, position, which) if grid is None else _given_grid(grid, name, *bounds)
    if not fit.converged:
        warn("This Stock-Wright set rests on a fit that did not converge.", ConvergenceWarning)
    system, root = _fitted_system(moments, fit, space, data, center, missing)
    df = len(root) - (0 if projection else _count_concentrated(fit, position))
    critical = float(chdtri(df, 1 - level))

    def natural(at: float) -> float:
        if np.isinf(at):
            return bounds[int(at > 0)]
        return float(space.natural(np.where(np.arange(len(raw)) == which, at, raw))[0][position])

    with Progress(f"Testing values of {name}", unit="point") as progress:
        curve = ConcentratedMoments(system, root, raw, which, critical, progress)
        search = Inversion(curve, critical, curve.on_grid(points))
        intervals = search.intervals()
        for _ in range(_REVISIONS):
            if not (overturned := curve.overturned()):
                break
            search.vectors |= overturned
            intervals = search.intervals()
    if not (computed := search.computed()):
        raise InputError(f"The moments or their variance cannot be computed at any value of {name}. Pass another grid.")
    searched = f"{natural(computed[0]):.3g} to {natural(computed[-1]):.3g}"
    is_cut_short = ~np.isin(points[[0, -1]], computed) | (
        grid is not None and ~np.isin(bounds, np.asarray(grid, float))
    )
    if np.any(is_cut_short & np.isin([-np.inf, np.inf], intervals)):
        cause = "Pass a wider grid" if grid is not None else "The statistic cannot be computed further out"
        warn(f"The set for {name} reaches an end of the range searched, {searched}, and is taken to go on. {cause}.")
    skipped = [at for at in search.vectors.keys() - computed if computed[0] < at < computed[-1]]
    if not all(any(low <= at <= high for low, high in intervals) for at in skipped):
        warn(f"The statistic cannot be computed at some values of {name} from {searched}, so the set may miss a piece.")
    if curve.is_in_doubt():
        warn("Some searches over the other parameters did not converge. The set may be too small.", ConvergenceWarning)
    pieces = tuple((natural(low), natural(high)) for low, high in intervals)
    return ConfidenceSet(name, f"Stock-Wright ({df} df, searched {searched})", level, pieces)


def _check_fit(fit: Any) -> None:
    """Refuse a fit for which the continuously updated objective cannot compute the moments' variance."""
    if not isinstance(fit, Fit) or fit.method != "gmm" or fit.moments is None:
        raise InputError("A Stock-Wright set needs a fit by jm.gmm. Write the model's moments, and fit those.")
    rows = fit._rows
    if len(rows.clusters) > 1:
        raise InputError(
            "A Stock-Wright set cannot allow for two-way clusters, whose variance need not be positive at every value "
            "that it tests. Cluster one way, as with fit.with_cov(cluster=...)."
        )
    if fit._basis.has_inputs:
        raise InputError(
            "A Stock-Wright set cannot allow for the error of earlier estimates. Estimate all the steps in one fit, "
            "with their moments side by side."
        )
    if fit._basis.scores is None and (rows.weights is not None or rows.clusters or rows.lags is not None):
        raise InputError(
            "This fit was saved with scores=False, so its weights, clusters or periods are gone. Refit it."
        )


def _coordinate(fit: Fit, name: str) -> tuple[Space, int]:
    if name not in fit._labels:
        raise InputError(f"The fit has no {name!r}.{suggestion(name, fit._labels)} It has {listing(fit._labels)}.")
    which = None if fit._space is None else fit._space.coordinate_of(fit._labels.index(name))
    if fit._space is None or which is None:
        raise InputError(f"{name} is fixed or is tied to other parameters. Make it a parameter of its own, and refit.")
    return fit._space, which


def _count_concentrated(fit: Fit, position: int) -> int:
    """Return how many directions of the other parameters can lower the statistic: not those flat or on a bound."""
    is_identified = not fit._flat[position].any()
    at_bound = set(fit.diagnostics.at_bound) - {fit._labels[position]}
    return max(fit._basis.estimated - is_identified - len(at_bound), 0)


def _default_grid(fit: Fit, space: Space, position: int, which: int) -> np.ndarray:
    """Return coordinates that are close together near the estimate, and ever further apart away from it."""
    raw = space.coordinates(fit._values)
    centre, error, is_log = raw[which], fit._errors[position], space.logarithmic[which]
    step = error / space.natural(raw)[1][position, which] if error > 0 else np.inf
    step = min(step, 1.0) if is_log else step if step < np.inf else abs(centre) / 4 or 1.0
    points = centre + step * np.r_[-_OFFSETS, 0.0, _OFFSETS]
    if is_log:
        low, high = sorted((centre, space.start[which]))
        even = np.linspace(low - _LOG_REACH, high + _LOG_REACH, 2 * _LOG_REACH + 2)
        points = np.r_[even, points[(even[0] < points) & (points < even[-1])]]
    return np.unique(points)


def _given_grid(grid: Any, name: str, low: float, high: float) -> np.ndarray:
    """Return the coordinates of a user's values. One on a bound is moved just inside."""
    try:
        values = np.unique(np.asarray(grid, dtype=float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if len(values) < 2 or not np.isfinite(values).all():
        raise InputError(f"grid must hold two or more finite values of {name}, such as np.linspace(-5, 5, 101).")
    check_size("The length of grid", len(values), MOST_REPEATS)
    if values[0] < low or values[-1] > high:
        raise InputError(f"grid has values outside the bounds of {name}, which are {low:g} and {high:g}. Remove them.")
    margin = 1e-9 * np.diff(values).min()
    return np.unique(unbounded(values.clip(low + margin, high - margin), low, high))


def _fitted_system(
    moments: Callable[..., Any], fit: Fit, space: Space, data: Any, center: bool | None, missing: str
) -> tuple[MomentSystem, np.ndarray]:
    """Return the moments on the fit's rows, checked against the fit, and the root that whitens them at its estimate."""
    assert fit.moments is not None
    options: dict[str, Any] = {"inputs": None, "cluster": None, "weight_kind": "frequency", "sample": fit._rows.sample}
    problem = prepare(moments, space, data, axes=2, weights=None, missing=missing, **options)
    rows, in_fit = _rows_as_fitted(fit._rows, problem.rows)
    system = MomentSystem(replace(problem, rows=rows), False, fit._basis.extra)
    raw, plain = space.coordinates(fit._values), system.objective(np.eye(problem.trace.shape[1]))
    output = np.asarray(plain.evaluate(raw, 1).output)
    system.with_distances(output, [f"moment {i}" for i in range(output.shape[1])])
    was_centered = _check_moments(fit, output[in_fit], rows.multipliers[in_fit])
    system = replace(system, center=was_centered if center is None else center)
    root, _ = system.efficient_root(plain, raw)
    units = min(rows.cluster_counts(), default=rows.n_obs)
    if units <= len(root) + system.center:
        raise InputError(
            f"With {units:,.0f} {'clusters' if rows.clusters else 'rows'}, the variance of {output.shape[1]} moments "
            "cannot be estimated well enough to test anything. Use fewer moments."
        )
    if rows.clusters and units < max(20, 5 * len(root)):
        warn(f"With only {units} clusters for {len(root)} moments, the chi-squared critical value is unreliable.")
    return system, root


def _rows_as_fitted(fitted: Rows, given: Rows) -> tuple[Rows, np.ndarray]:
    """Return the given rows with the fit's weights and clusters, and the mask of those that the fit used.

    The data may have all the rows of the fit's table, or only those that it used.
    """
    if not fitted.count and given.used == fitted.n_obs:  # saved without its rows
        return replace(given, weights=None), np.ones(given.used, bool)
    if given.used == fitted.used:
        return fitted, np.ones(given.used, bool)
    in_fit = np.isin(given.positions, fitted.positions)
    if given.count != fitted.count or in_fit.sum() != fitted.used:
        used = fitted.used or fitted.n_obs
        raise InputError(f"The fit used {used:,.0f} rows, but the data has {given.used:,}. Pass the same data.")
    at = np.maximum(in_fit.cumsum() - 1, 0)
    clusters = tuple(way[at] for way in fitted.clusters)
    periods, units = (None if own is None else own[at] for own in (fitted.periods, fitted.units))
    weights = fitted.multipliers[at] * in_fit
    return replace(fitted, kept=given.kept, weights=weights, clusters=clusters, periods=periods, units=units), in_fit


def _check_moments(fit: Fit, output: np.ndarray, weights: np.ndarray) -> bool:
    """Refuse moments at the estimate that are not the fit's. Return whether the fit centred them for their variance.

    Unless the fit records that, it shows in the scores, or in the errors of the moments. It cannot show if the moments
    have a mean of zero.
    """
    assert fit.moments is not None
    means, errors = (fit.moments[column].to_numpy() for column in ("mean", "std_error"))
    total, scores = weights.sum(), fit._basis.scores
    slack = 1e-6 * np.sqrt(weights @ output**2 / total)
    if len(means) != output.shape[1] or not np.all(abs(weights @ output / total - means) <= slack):
        raise InputError("This function and data do not give the fit's moments at its estimates. Pass the fitted ones.")
    if scores is None:
        variances = [(1 + fit._basis.extra) * np.sum(own**2, axis=0) / total**2 for own in (output, output - means)]
        plain, centered = (abs(variance - errors**2) > 1e-10 * variance for variance in variances)
    else:
        plain, centered = (np.any(abs(own - scores) > slack, axis=0) for own in (output, output - means))
        if plain.any() and centered.any() and (fit._rows.are_dependent or fit._rows.weights is not None):
            raise InputError(
                "The rows are not in the order of the fit's clusters, periods or weights. Pass the fitted data."
            )
        plain, centered = (abs(weights @ scores / total - mean) > slack for mean in (means, 0.0))
    return bool(fit._specification.get("center", plain.any() and not centered.any()))
