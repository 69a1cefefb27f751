"""Starting values, with PyBLP's convention that a zero in `sigma`, `pi` or `rho` is held."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, listing
from jaxmatch.frames.alignment import relabelled
from jaxmatch.inference import Estimates, Fixed, Regression, align_known_params, align_params, params_of
from jaxmatch.models.demand.data import Specification
from jaxmatch.models.demand.moments import DemandData
from jaxmatch.numerics.factors import factor_of_rows, inverse_factor, least_squares
from jaxmatch.parallel.threads import threads_for


def _labelled(name: str, given: Any, rows: tuple[str, ...], columns: tuple[str, ...]) -> Any:
    """Return starting values of `sigma` or `pi` as a Series or DataFrame. Labelled input may be in any order."""
    if not (rows and columns):
        formula = "demographics" if rows else "nonlinear"
        raise InputError(f"{name} was given, but the model has no `{formula}` formula. Add one, or leave {name} out.")
    wanted = f"a row for each of {listing(rows, 20)} and a column for each of {listing(columns, 20)}"
    axes = [list(rows), list(columns)][: 1 if name == "sigma" and np.ndim(given) == 1 else 2]
    if np.shape(given) != tuple(map(len, axes)):
        found = "is not given" if given is None else f"has shape {np.shape(given)}"
        raise InputError(f"{name} {found}. It needs starting values, with {wanted}. A zero is held fixed.")
    if isinstance(given, pd.Series | pd.DataFrame) and any(
        set(have) != set(axis) for have, axis in zip(given.axes, axes, strict=True)
    ):
        raise InputError(f"{name} is labelled, so it needs {wanted}.")
    like = pd.DataFrame(0.0, *axes) if len(axes) == 2 else pd.Series(0.0, *axes)
    return relabelled(like, align_params({name: given}, {name: like}, "start")[name]).astype(float)


def _tastes(spec: Specification, sigma: Any, pi: Any) -> dict[str, Fixed]:
    """Check the starting `sigma` and `pi`, and return them with their zeros held fixed."""
    names, tastes = spec.nonlinear.names, {}
    if names or sigma is not None:
        if sigma is None and pi is not None:
            sigma = np.zeros(len(names))
        tastes["sigma"] = _labelled("sigma", sigma, names, names)
        matrix = np.diag(tastes["sigma"]) if np.ndim(sigma) == 1 else tastes["sigma"].to_numpy()
        if np.triu(matrix, 1).any():
            raise InputError(
                "sigma is the Cholesky factor of the tastes' covariance. Set it to zero above the diagonal."
            )
        needed, nodes = int(matrix.any(axis=0).sum()), spec.markets.nodes.shape[-1]
        if needed > nodes:
            raise InputError(f"sigma has {needed} columns that are not zero, but the agents have {nodes} of nodes.")
    if spec.demographics.names or pi is not None:
        tastes["pi"] = _labelled("pi", pi, names, spec.demographics.names)
    return {name: Fixed(values, where=values == 0) for name, values in tastes.items()}


def _nesting(spec: Specification, rho: Any) -> dict[str, Any]:
    """Check the starting `rho`, and return it with its zeros held fixed."""
    if spec.nests is None:
        if rho is not None:
            raise InputError("rho was given, but the products have no nests. Name their column with nests=.")
        return {}
    rho = pd.Series(rho) if isinstance(rho, Mapping) else 0.5 if rho is None else rho
    if np.ndim(rho):
        like = pd.Series(0.0, spec.nests)
        if np.shape(rho) != like.shape:
            raise InputError(f"rho must be one number, or one for each of the nests {listing(spec.nests, 20)}.")
        rho = relabelled(like, align_params({"rho": rho}, {"rho": like}, "start")["rho"]).astype(float)
    if not np.all(np.asarray(rho) < 1):
        raise InputError("rho must start below one, where products in a nest are perfect substitutes. Try 0.5.")
    return {"rho": Fixed(rho if np.ndim(rho) else float(rho), where=rho == 0)}


def nonlinear_start(spec: Specification, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return `sigma`, `pi` and `rho` with their zeros held, and any `beta` by name. `sigma` may be an earlier fit."""
    given = {name: value for name, value in given.items() if value is not None}
    if isinstance(fit := given.get("sigma"), Estimates):
        like = {name: x for name, x in spec.names.like(fit).items() if name not in ("beta", "gamma")}
        earlier = align_known_params(fit, like)
        earlier = {
            name: x
            for name, x in earlier.items()
            if name in ("sigma", "pi") or (name == "rho" and spec.nests is not None)
        }
        betas = dict(zip(fit.labels, fit.vector, strict=True)) if "beta" in params_of(fit) else {}
        earlier["beta"] = {name: betas[f"beta[{name}]"] for name in spec.linear_names if f"beta[{name}]" in betas}
        given = earlier | {name: x for name, x in given.items() if name != "sigma"}
    if not isinstance(beta := given.get("beta", {}), Mapping | pd.Series):
        raise InputError('beta must give starting values by name, such as {"prices": -1.0}.')
    for name in dict(beta):
        check_choice("Each name in beta", name, spec.linear_names)
    return {"beta": dict(beta)} | _tastes(spec, given.get("sigma"), given.get("pi")) | _nesting(spec, given.get("rho"))


def further_start(spec: Specification, first: Mapping[str, Any], other: Any) -> dict[str, Any]:
    """Complete one entry of `starts`. Any `beta` or `rho` that the entry lacks is taken from the first start."""
    if not isinstance(other, Mapping | Estimates):
        raise InputError('Each of `starts` must be a fit, or a dict such as {"sigma": ..., "pi": ...}.')
    given = {"sigma": other} if isinstance(other, Estimates) else dict(other)
    if not isinstance(given.get("beta"), Mapping | pd.Series):
        given.pop("beta", None)
    if "rho" in first and np.isscalar(given.get("rho")):
        given["rho"] = np.full(first["rho"].value.shape, given["rho"])
    found = nonlinear_start(spec, {"rho": first["rho"].value if "rho" in first else None} | given)
    return {**first, **found, "beta": _with_values(first["beta"], found["beta"])}


def _with_values(beta: pd.Series, given: Mapping[str, Any]) -> pd.Series:
    return pd.Series([float(given.get(name, value)) for name, value in beta.items()], beta.index, dtype=float)


def first_step(
    spec: Specification, equation: Regression, data: DemandData, given: dict[str, Any], weights: np.ndarray | None
) -> tuple[dict[str, Any], list[np.ndarray]]:
    """Return all starting values, and for each equation a square root of the two-stage least squares weight matrix.

    `beta` starts at the plain logit's estimate, unless the user gave a value.
    """
    count, equations = len(equation.outcome), np.array(data.equations)
    scale = np.sqrt(np.full(count, 1 / count) if weights is None else weights / weights.sum())[:, None]
    blocks = [scale * np.asarray(data.instruments)[:, equations == number] for number in range(len(data.effects))]
    regressors, outcome = np.asarray(data.regressors)[:, : len(spec.linear_names)], equation.outcome
    if spec.costs is not None and spec.nests is not None:  # otherwise the start of `beta` does not matter
        rho = np.broadcast_to(given["rho"].value, len(spec.nests))[spec.markets.nests]
        outcome = outcome - (rho * spec.markets.log_within)[spec.ragged.group, spec.ragged.place]
    with threads_for(count * len(equations) ** 2):
        roots = [inverse_factor(factor_of_rows(lambda own=own: [own])) for own in blocks]  # type: ignore[misc]
        slopes, sums = (roots[0] @ (blocks[0].T @ (scale * x)) for x in (regressors, outcome[:, None]))
        beta = pd.Series(least_squares(slopes, sums)[:, 0], spec.linear_names)
    start = given | {"beta": _with_values(beta, given["beta"])}
    return start | ({} if spec.costs is None else {"gamma": pd.Series(0.0, spec.costs.names)}), roots
