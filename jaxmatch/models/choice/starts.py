"""Starting values, from a rough fit of the conditional logit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.inference import Covariance, Fixed, Likelihood, Maximizer, Positive
from jaxmatch.models.choice.kernels import logit
from jaxmatch.models.choice.kernels.tastes import Tastes

ENOUGH = 2000  # situations, for starting values


def rough_logit(differences: Any, present: Any, most: int | None = ENOUGH) -> tuple[np.ndarray, np.ndarray]:
    """Return the conditional logit's coefficients, and the typical size of each column's differences.

    Args:
        differences: Attributes less the chosen option's, with options and columns on the last two axes.
        present: Which options are there.
        most: About how many situations to use, or None for all.
    """
    x = np.asarray(differences).reshape(-1, *differences.shape[-2:])
    step = 1 if most is None else max(1, len(x) // most)
    sets = logit.ChoiceSets(x[::step].copy(), np.asarray(present).reshape(x.shape[:2])[::step].copy())
    sizes = np.sqrt(np.einsum("sjk,sjk->k", sets.x, sets.x) / sets.present.size)
    start = {"beta": np.zeros(x.shape[2])}
    data = logit.LogitData(sets, None, None, Tastes((None,) * x.shape[2]))
    found = Maximizer(Likelihood(logit.loglik, start, smoothness="smooth"), data).maximize(start, 0.3, 30)
    return np.asarray(found.params["beta"]), np.where(sizes > 0, sizes, 1.0)


def in_money(beta: np.ndarray, sizes: np.ndarray, price: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return what `rough_logit` does, in willingness-to-pay space if there is a price."""
    if price is None:
        return beta, sizes
    slope, is_price = (
        np.copysign(max(abs(beta[price]), 0.05 / sizes[price]), beta[price]),
        np.arange(len(beta)) == price,
    )
    return np.where(is_price, slope, -beta / slope), np.where(is_price, sizes, sizes * abs(slope))


def logit_start(like: dict[str, Any], tastes: Tastes, beta: np.ndarray, sizes: np.ndarray, held: Any) -> dict[str, Any]:
    """Return a logit's starting values under their constraints. `held` marks the nesting parameters that stay one."""
    is_logged = tastes.signs != 0
    spreads = np.where(is_logged, 0.5, np.maximum(abs(beta) / 2, 0.25 / sizes))[tastes.random]
    centres = np.where(is_logged, np.log(np.maximum(abs(beta), 0.05 / sizes)), beta)
    start = dict(like)
    if "membership" in like:  # classes that start alike would stay alike
        start["beta"] = like["beta"] + np.outer(centres, np.linspace(0.5, 1.5, like["beta"].shape[1]))
    else:
        start["beta"] = like["beta"] + centres
    if "nesting" in like:
        start["nesting"] = Fixed(Positive(like["nesting"] + 1), held) if held.any() else Positive(like["nesting"] + 1)
    if "sd" in like:
        start["sd"] = Positive(like["sd"] + spreads)
    if "covariance" in like:
        start["covariance"] = Covariance(like["covariance"] + np.diag(spreads**2))
    return start


def probit_start(like: dict[str, pd.DataFrame], beta: np.ndarray) -> dict[str, Any]:
    """Start from independent errors. A difference of logit errors has the variance `pi**2 / 3`, where ours has one."""
    size = len(like["covariance"])
    is_first = np.arange(size**2).reshape(size, size) == 0
    covariance = Fixed(Covariance(like["covariance"] + (1 + np.eye(size)) / 2), is_first)
    return {"beta": like["beta"] + beta * 3**0.5 / np.pi, "covariance": covariance}
