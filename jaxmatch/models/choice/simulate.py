"""Simulated choices of how to travel. They come from drawn utilities, and use none of the likelihood's formulas."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, listing
from jaxmatch.inference import Estimates, params_of
from jaxmatch.limits import MOST_ROWS, check_size
from jaxmatch.report.convergence import marks_unconverged

SIMULATED_FORMULA = "price + time + comfort"
SIMULATED_OPTIONS: dict[str, dict[str, Any]] = {
    "logit": {},
    "nested": {"nests": {"public": ["bus", "train"]}},
    "mixed": {"person": "person", "random": {"price": "negative_lognormal", "time": "normal"}},
    "correlated": {"person": "person", "random": {"time": "normal", "comfort": "normal"}, "correlated": True},
    "willingness": {"person": "person", "random": {"price": "negative_lognormal", "time": "normal"}, "price": "price"},
    "classes": {"person": "person", "classes": 2, "membership": "income"},
    "probit": {},
}

_OPTIONS = ["bike", "bus", "car", "train"]
_BETA = [-1.0, -0.6, 0.8]
_TRUTH: dict[str, dict[str, Any]] = {
    "logit": {"beta": _BETA},
    "nested": {"beta": _BETA, "nesting": [0.5]},
    "mixed": {"beta": [-0.2, -0.6, 0.8], "sd": [0.6, 0.5]},
    "correlated": {"beta": _BETA, "covariance": [[0.36, -0.25], [-0.25, 1.0]]},
    "willingness": {"beta": [-0.2, -0.7, 1.0], "sd": [0.6, 0.6]},
    "classes": {"beta": [[-0.4, -1.6], [-1.2, -0.2], [1.2, 0.3]], "membership": [[0.3], [-0.8]]},
    "probit": {"beta": [-0.6, -0.4, 0.5], "covariance": [[1.0, 0.3, 0.7], [0.3, 1.4, 0.4], [0.7, 0.4, 1.1]]},
}


def _tastes(rng: np.random.Generator, kind: str, truth: dict[str, np.ndarray], income: np.ndarray) -> np.ndarray:
    """Return each person's marginal utilities of price, time and comfort."""
    if kind == "classes":
        odds = truth["membership"][0] + truth["membership"][1] * income
        return truth["beta"].T[(odds + rng.logistic(size=len(income)) > 0).astype(int)]
    tastes = np.tile(truth["beta"], (len(income), 1))
    if kind == "correlated":
        tastes[:, 1:] += rng.multivariate_normal(np.zeros(2), truth["covariance"], len(income), method="cholesky")
    if "sd" in truth:
        tastes[:, :2] += truth["sd"] * rng.normal(size=(len(income), 2))
        tastes[:, 0] = -np.exp(tastes[:, 0])
    if kind == "willingness":
        tastes[:, 1:] *= -tastes[:, :1]
    return tastes


def _errors(rng: np.random.Generator, kind: str, truth: dict[str, np.ndarray], count: int) -> np.ndarray:
    """Return each situation's errors.

    Options in one nest share the log of a positive stable draw, which gives the nested logit's errors (Cardell 1997).
    """
    if kind == "probit":
        return np.pad(
            rng.multivariate_normal(np.zeros(3), truth["covariance"], count, method="cholesky"), [(0, 0), (1, 0)]
        )
    errors = rng.gumbel(size=(count, len(_OPTIONS)))
    if kind == "nested" and (nesting := truth["nesting"][0]) != 1:
        if not 0 < nesting < 1:
            raise InputError("Utilities can be drawn only for a nesting parameter above zero and at most one.")
        angle, size = rng.uniform(0, np.pi, count), rng.exponential(size=count)
        shared = nesting * np.log(np.sin(nesting * angle)) - np.log(np.sin(angle))
        shared += (1 - nesting) * np.log(np.sin((1 - nesting) * angle) / size)
        errors[:, [1, 3]] = nesting * errors[:, [1, 3]] + shared[:, None]
    return errors


@marks_unconverged
def simulate(
    seed: int = 0,
    kind: str = "mixed",
    *,
    people: int = 500,
    situations: int = 5,
    params: Mapping[str, Any] | Estimates | None = None,
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """Simulate people who choose among bike, bus, car and train, by price, time and comfort.

    Args:
        seed: The seed of the attributes, tastes and errors.
        kind: The true model: `"logit"`, `"nested"`, `"mixed"` (random coefficients), `"correlated"` (correlated random
            coefficients), `"willingness"` (willingness-to-pay space), `"classes"` or `"probit"`. To build that model,
            pass the formula `SIMULATED_FORMULA` and the keywords `SIMULATED_OPTIONS[kind]`.
        people: How many people choose.
        situations: How many choices each person makes.
        params: A fit of that model, or a dict of arrays, to replace any of the true parameters.

    Returns:
        A table with a row for each situation and option, and a dict of the true parameters.

    Examples:
        >>> from jaxmatch.models import choice
        >>> table, truth = choice.simulate(seed=0, kind="logit", people=1, situations=1)
        >>> table
           person  situation option  chosen  price  time  comfort  income
        0       1          1   bike       1   2.08  5.56      1.0    0.13
        1       1          1    bus       0   1.16  4.03      2.0    0.13
        2       1          1    car       0   1.07  4.65      0.0    0.13
        3       1          1  train       0   4.25  3.72      2.0    0.13
        >>> print(truth["beta"])  # of price, time and comfort
        [-1.  -0.6  0.8]
    """
    check_choice("kind", kind, _TRUTH)
    check_size("people", people, MOST_ROWS // len(_OPTIONS))
    check_size("situations", situations, MOST_ROWS // (len(_OPTIONS) * people))
    given = _TRUTH[kind] | dict({} if params is None else params_of(params))
    truth = {name: np.asarray(value, dtype=float) for name, value in given.items()}
    shapes = {name: np.shape(value) for name, value in _TRUTH[kind].items()}
    if {name: value.shape for name, value in truth.items()} != shapes:
        raise InputError(f"params must hold some of these, with these shapes: {listing(shapes.items())}.")
    rng, shape = np.random.default_rng(seed), (people, situations, len(_OPTIONS))
    income = rng.normal(size=people).round(2)
    x = np.stack([rng.uniform(1, 5, shape), rng.uniform(1, 6, shape), rng.integers(3, size=shape)], axis=-1).round(2)
    utility = np.einsum("psjk,pk->psj", x, _tastes(rng, kind, truth, income)).reshape(-1, len(_OPTIONS))
    best = (utility + _errors(rng, kind, truth, len(utility))).argmax(axis=1)
    situation, option = np.divmod(np.arange(utility.size), len(_OPTIONS))
    table = pd.DataFrame(
        {
            "person": situation // situations + 1,
            "situation": situation + 1,
            "option": np.array(_OPTIONS)[option],
            "chosen": (option == best[situation]).astype(int),
            **dict(zip(SIMULATED_FORMULA.split(" + "), x.reshape(-1, 3).T, strict=True)),
            "income": income[situation // situations],
        }
    )
    return table, truth
