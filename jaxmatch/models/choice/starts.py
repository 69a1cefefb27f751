"""Starting values, from a rough conditional logit and from a search on few draws."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.inference import Covariance, Fixed, Likelihood, Maximizer, Positive, Rows
from jaxmatch.models.choice.kernels import logit
from jaxmatch.models.choice.kernels.tastes import Tastes

MANY_SITUATIONS = 8000  # from this size on, it pays to search a subsample first and to avoid the Hessian
_ENOUGH = 2000  # situations in that subsample
_NEAR_ZERO = 0.05  # as a fraction of the default starting value
_ROUGH_DRAWS = 192  # a simulated fit first searches on this many draws, if it has at least twice as many


def rough_logit(differences: Any, present: Any, *, is_whole: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Return rough coefficients of the conditional logit, and the standard deviation of each column within situations.

    In a small sample the coefficients are one step of Newton's method from zero, which needs no compilation. In a large
    sample they come from a short search on a subsample.

    Args:
        differences: Attributes less the chosen option's, with options and columns on the last two axes.
        present: The mask of the places that hold an option.
        is_whole: Whether to search for the maximum on all situations, whatever the sample's size.
    """
    x = np.asarray(differences).reshape(-1, *differences.shape[-2:])
    is_large = len(x) >= MANY_SITUATIONS
    step = len(x) // _ENOUGH if is_large and not is_whole else 1
    x, present = x[::step].copy(), np.asarray(present).reshape(x.shape[:2])[::step].copy()
    shares = present / present.sum(axis=1, keepdims=True)
    means, scaled = np.einsum("sj,sjk->sk", shares, x), (x * np.sqrt(shares)[:, :, None]).reshape(-1, x.shape[2])
    variance = (scaled.T @ scaled - means.T @ means) / len(x)
    sizes = np.sqrt(np.where(variance.diagonal() > 0, variance.diagonal(), 1.0))
    start = {"beta": -np.linalg.lstsq(variance / np.outer(sizes, sizes), means.mean(axis=0) / sizes)[0] / sizes}
    if is_large or is_whole:
        data = logit.LogitData(logit.ChoiceSets(x, present), None, None, Tastes((None,) * x.shape[2]))
        problem = Likelihood(logit.loglik, start, smoothness="smooth", cheap_scores=True)
        start = Maximizer(problem, data).maximize(start, 0.3, 30).params
    return np.asarray(start["beta"]), sizes


def after_few_draws(problem: Likelihood, data: Any, rows: Rows) -> dict[str, Any] | None:
    """Return starting values from a quick search on the first draws, or None if the model has too few to gain."""
    if data.draws is None or data.draws.shape[2] < 2 * _ROUGH_DRAWS:
        return None
    rough = Maximizer(problem, replace(data, draws=data.draws.first(_ROUGH_DRAWS)), rows)
    return rough.maximize(rough.start, 0.5, 50).params


def away_from_zero(start: dict[str, Any], default: dict[str, Any]) -> dict[str, Any]:
    """Move any spread or nesting parameter that starts near zero towards its default.

    The search works on the logs of these parameters. Near zero the likelihood is flat in the log, so the search would
    stay there.
    """
    found = dict(start)
    for name in {"sd", "nesting"} & set(start):
        found[name] = np.where(start[name] < _NEAR_ZERO * default[name], default[name] / 2, start[name])
    if "covariance" in start:
        sizes = np.sqrt(np.diag(default["covariance"]))
        if np.linalg.eigvalsh(start["covariance"] / np.outer(sizes, sizes))[0] < _NEAR_ZERO**2:
            found["covariance"] = 0.75 * start["covariance"] + 0.25 * default["covariance"]
    return found


def other_classes(start: dict[str, Any], count: int, seed: int) -> list[dict[str, Any]]:
    """Return further starts for latent classes, with each class's coefficients drawn around the mean over classes."""
    centre = np.mean(start["beta"], axis=1, keepdims=True)
    noise = np.random.default_rng(seed).normal(size=(count, *start["beta"].shape))
    return [start | {"beta": centre * (1 + 0.5 * own)} for own in noise]


def values_of(start: dict[str, Any]) -> dict[str, np.ndarray]:
    """Return starting values as plain arrays, without their constraints and labels."""
    return {name: np.asarray(getattr(x, "value", x), dtype=float) for name, x in start.items()}


def in_money(beta: np.ndarray, sizes: np.ndarray, price: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Convert coefficients and their columns' standard deviations to willingness-to-pay space, if there is a price."""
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
    """Return a probit's starting values: independent errors, and the logit's `beta` rescaled.

    A difference of logit errors has variance `pi**2 / 3`, and a difference of the probit's errors has variance one.
    """
    size = len(like["covariance"])
    is_first = np.arange(size**2).reshape(size, size) == 0
    covariance = Fixed(Covariance(like["covariance"] + (1 + np.eye(size)) / 2), is_first)
    return {"beta": like["beta"] + beta * 3**0.5 / np.pi, "covariance": covariance}
