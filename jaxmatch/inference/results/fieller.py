"""Fieller's (1954) confidence set for a ratio, which stays valid when the denominator may be zero."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmatch.errors import ConvergenceWarning, IdentificationWarning, InputError, check_level, listing, warn
from jaxmatch.inference.parameters.entry_names import array_places
from jaxmatch.inference.parameters.labelled import check_fit
from jaxmatch.inference.parameters.layout import Layout, take_apart
from jaxmatch.inference.results.confidence_set import ConfidenceSet, where_not_positive
from jaxmatch.inference.results.derived_labels import given_labels
from jaxmatch.inference.results.estimates import Estimates
from jaxmatch.inference.results.linearization import Linearization, linearize


def fieller(fit: Estimates, fn: Callable[[Any], Any], level: float = 0.95, *, names: Any = None) -> Any:
    """Return Fieller's confidence set for a ratio, such as a willingness to pay.

    The set holds each r for which a test does not reject `numerator - r * denominator = 0`. It is bounded only if the
    denominator differs significantly from zero. The critical value is normal, or t if the fit's own intervals are.

    Args:
        fit: A fit, or any other estimates.
        fn: A JAX function from `params` to the pair `(numerator, denominator)`. Each is a number or an array, and the
            two must broadcast.
        level: The confidence level.
        names: A label for each ratio. By default an array of ratios is labelled as `derive` labels its two parts.

    Returns:
        A `ConfidenceSet`, or for an array of ratios a dict of them by label.

    Examples:
        The mean of these four numbers does not differ significantly from zero, so the set for its inverse is two rays.

        >>> fit = jm.mle(lambda mean, y: -((y - mean) ** 2) / 2, 0.0, np.array([0.0, 0.0, 1.0, 1.0]))
        >>> jm.fieller(fit, lambda mean: (1.0, mean))
        95% Fieller set for ratio: (-inf, -2.08341] and [0.675684, inf)
    """
    check_fit(fit)
    check_level(level)
    linear = linearize(lambda params: _two_parts(fn(params)), fit)
    layout = linear.layout.children[0]
    labels = given_labels(layout, _labels(linear, layout), names)
    if len(set(labels)) < len(labels):
        raise InputError(f"The ratios need different labels, not {listing(labels)}. Pass other names.")
    if not fit.converged:
        warn("This Fieller set rests on a fit that did not converge.", ConvergenceWarning)
    parts = fit.derive(linear)
    values, factors = parts._values.reshape(2, -1), parts._factor.reshape(2, len(labels), -1)
    is_unknown = parts._without_error.reshape(2, -1).any(axis=0) | ~np.isfinite(factors).all(axis=(0, 2))
    is_undefined = (values[1] == 0) & ~factors[1].any(axis=1) & ~is_unknown
    if is_undefined.all():
        raise InputError("The denominator is exactly zero and is not estimated, so there is no ratio. Check fn.")
    if (is_unknown := is_unknown | is_undefined).any():
        warn(
            f"The set for {listing(np.array(labels)[is_unknown])} is the whole line, because the numerator or the "
            "denominator has no standard error. Look for parameters that are not identified, on a bound or fixed.",
            IdentificationWarning,
        )
    critical = fit._critical_value(level)
    sets = {}
    for i, label in enumerate(labels):
        intervals = ((-np.inf, np.inf),) if is_unknown[i] else _not_rejected(values[:, i], critical * factors[:, i])
        sets[label] = ConfidenceSet(label, "Fieller", level, intervals)
    return sets if layout.shape else sets[labels[0]]


def _two_parts(pair: Any) -> dict[str, Any]:
    """Return the numerator and the denominator that the user's function gave, broadcast to one shape."""
    if not (isinstance(pair, tuple | list) and len(pair) == 2):
        raise InputError("fn must return the pair (numerator, denominator), not their ratio.")
    try:
        numerator, denominator = jnp.broadcast_arrays(*(jnp.asarray(part, dtype=float) for part in pair))
    except (TypeError, ValueError):
        raise InputError("The numerator and the denominator must be numbers, or arrays that broadcast.") from None
    return {"numerator": numerator, "denominator": denominator}


def _labels(linear: Linearization, layout: Layout) -> list[str]:
    """Return a label for each ratio: the names of its two parts' entries if they have any, and otherwise numbers."""
    named = [names for place in array_places(linear.layout) if (names := place.names(linear.labels))]
    if not named:
        return take_apart({"ratio": np.zeros(layout.shape)})[2]
    return [" / ".join(dict.fromkeys(names)) for names in zip(*named, strict=True)]


def _not_rejected(values: np.ndarray, reach: np.ndarray) -> tuple[tuple[float, float], ...]:
    """Return where `|n - r d| <= |reach[0] - r reach[1]|`, for the values n and d.

    The quadratic is solved around a centre near its roots. Around zero, its discriminant would cancel to rounding for
    a ratio that is known precisely.
    """
    scale = max(abs(values[1]), np.abs(reach[1]).max(initial=0))
    (numerator, denominator), (above, below) = values / scale, reach / scale
    curvature = denominator**2 - below @ below
    centre = numerator / denominator if curvature > 0 else above @ below / (below @ below)
    gap, spread = 0.0 if curvature > 0 else numerator - centre * denominator, above - centre * below
    pieces = where_not_positive(curvature, 2 * (spread @ below - gap * denominator), gap**2 - spread @ spread)
    return tuple((float(centre + low), float(centre + high)) for low, high in pieces)
