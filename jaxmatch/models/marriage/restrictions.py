"""The names of the matching functions, five of which are restrictions on the exponents."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatch.inference import Fit, Interval, Linearization, Positive
from jaxmatch.models.marriage.kernels.matching_functions import Params

FIXED = {"choo_siow": 0.5, "dagsvik_menzel": 1.0}
ESTIMATED = ("free", "constant_returns", "peer_effects")
TASTES = ("heteroskedastic", "nested")
NAMES = ("free", *FIXED, *ESTIMATED[1:], *TASTES)
NO_SINGLES = "no singles"  # what a model with `singles=False` has in place of one of those names


def as_exponents(params: Params) -> dict[str, Any]:
    """Convert the parameters that are optimised to those that are reported.

    Restricted exponents are optimised as their `total`, alpha + beta, and alpha's `share` of it. Under constant returns
    the total is one. Under peer effects all relationships have the same share.
    """
    if "share" not in params:
        return dict(params)
    total = params.get("total", 1.0)
    share = params["share"][None] if "total" in params else params["share"]
    return {"gains": params["gains"], "alpha": total * share, "beta": total * (1 - share)}


def shares_of(alpha: np.ndarray, beta: np.ndarray, name: str) -> dict[str, np.ndarray]:
    """Return parameters that satisfy the restriction `name` and are near the given exponents."""
    if name == "constant_returns":
        return {"share": alpha / (alpha + beta)}
    if name == "peer_effects":
        return {"share": alpha.sum(0) / (alpha + beta).sum(0), "total": alpha + beta}
    return {"alpha": alpha, "beta": beta}


def kept_positive(values: dict[str, np.ndarray]) -> dict[str, Any]:
    """Wrap starting values in the constraints that keep the exponents positive, so that the equilibrium exists."""
    return {key: Interval(value, 0, 1) if key == "share" else Positive(value) for key, value in values.items()}


def hypotheses(name: str, relationships: Sequence[str]) -> dict[str, Callable[[Array, Array], Array]]:
    """Return the hypotheses that a fit of the matching function `name` can test.

    Each is a function from (alpha, beta) to numbers that are zero if the hypothesis holds.
    """
    several = len(relationships) > 1

    def at(value: float, rows: slice) -> Callable[[Array, Array], Array]:
        second = {"free": rows, "peer_effects": slice(0, 1), "constant_returns": slice(0, 0)}[name]
        return lambda alpha, beta: jnp.concatenate([alpha[rows], beta[second]]) - value

    def returns(rows: slice) -> Callable[[Array, Array], Array]:
        return lambda alpha, beta: (alpha + beta - 1)[rows]

    def independence(alpha: Array, beta: Array) -> Array:
        gaps = [alpha[1:] - alpha[:1], beta[1:] - beta[:1]]
        return jnp.concatenate(gaps if name == "free" else gaps[:1])

    everyone = slice(None)
    found = {"choo_siow": at(0.5, everyone)}
    if name != "constant_returns":
        found |= {"dagsvik_menzel": at(1.0, everyone), "constant_returns": returns(everyone)}
    if name == "free" and several:
        found["chiappori_salanie_weiss"] = lambda a, b: jnp.concatenate([a + b - 1, a[1:] - a[:1]])
        found["peer_effects"] = lambda a, b: a[1:] * b[:1] - a[:1] * b[1:]
    if several:
        found["independence"] = independence
    for i, label in enumerate(relationships if name == "free" and several else ()):
        one = slice(i, i + 1)
        each = {"choo_siow": at(0.5, one), "dagsvik_menzel": at(1.0, one), "constant_returns": returns(one)}
        found |= {f"{null} ({label})": restriction for null, restriction in each.items()}
    return found


def ratios_and_sums(fit: Fit, name: str) -> Linearization:
    """Return alpha / beta, and the returns to scale alpha + beta unless the matching function imposes them."""
    first, second = (np.flatnonzero([x.partition("[")[0] == own for x in fit.labels]) for own in ("alpha", "beta"))
    (alpha, beta), units = (fit.vector[at] for at in (first, second)), np.eye(len(fit.labels))
    with np.errstate(divide="ignore", invalid="ignore"):
        rows = {"/": (alpha / beta, (units[first] - (alpha / beta)[:, None] * units[second]) / beta[:, None])}
    if name != "constant_returns":
        rows["+"] = alpha + beta, units[first] + units[second]
    labels = [f"(alpha {sign} beta){fit.labels[at].removeprefix('alpha')}" for sign in rows for at in first]
    values, jacobian = map(np.concatenate, zip(*rows.values(), strict=True))
    return Linearization.of(values, jacobian, labels)
