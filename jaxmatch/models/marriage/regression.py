"""The regressions of Mourifié and Siow (2014): log couples on log singles and the gains."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError, NotIdentified
from jaxmatch.frames import sampling
from jaxmatch.frames.checks import complete_rows, groupings, interaction_codes
from jaxmatch.frames.rows import Rows
from jaxmatch.inference import (
    Fit,
    Linearization,
    NamedColumns,
    Regression,
    fit_regression,
    fit_restricted_regression,
    labels_of,
)
from jaxmatch.models.marriage import restrictions
from jaxmatch.models.marriage.kernels.matching_functions import Params
from jaxmatch.models.marriage.specification import Specification


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows of the table that a regression uses: those with couples."""

    table: pd.DataFrame
    cells: np.ndarray
    rows: Rows
    dropped: dict[str, int]


def regression_sample(
    spec: Specification,
    needed: list[str],
    weights: Any,
    market_weights: np.ndarray,
    cluster: Any,
    sample: str,
    among: Any = True,
) -> Sample:
    """Return the rows with couples and no missing values, with their weights and clusters.

    By default, the relationships of one pair of types in one market form a cluster, since their errors may be related.
    """
    markets, table = spec.markets, spec.markets.table
    market, _, man, woman = np.unravel_index(markets.cell, markets.shape)
    positive = (markets.couples.flat[markets.cell] > 0) & among
    if isinstance(weights, str) and weights == "supplies":
        weights = (markets.listed_supplies[0][market, man] + markets.listed_supplies[1][market, woman]) / 2
    weighting = sampling.weight_column(np.ones(len(table)) if weights is None else weights, table, len(table))
    weighting = {name: values * market_weights[market] for name, values in weighting.items()}
    if cluster is None and markets.shape[1] > 1:
        cluster = interaction_codes([market, man, woman])
    clusters = sampling.cluster_columns(cluster, table, len(table))
    used = positive.copy()
    others = {name: values[positive] for name, values in (weighting | clusters).items()}
    used[positive] = complete_rows(table[positive], needed, spec.missing)
    used[positive] &= ~sampling.missing_rows(others, table.index[positive], spec.missing)
    rows = sampling.describe_rows(table, ~used, weighting, "sampling", clusters, sample)
    dropped = {
        "zero cells": int(np.sum(markets.couples.flat[spec.cells] == 0)) + spec.without_gains,
        "rows with missing values": int(np.sum(~markets.complete | (positive & ~used))),
    }
    return Sample(table[used], markets.cell[used], rows, dropped)


def linear_equation(spec: Specification, at: np.ndarray, columns: Any, instrument: bool, rows: Rows) -> Regression:
    """Return the matching function as a regression on the cells `at`, with any linear restrictions imposed.

    The outcome is log couples, which is -inf in a zero cell.
    """
    men, women = spec.logs_at(spec.markets.singles, at)
    with np.errstate(divide="ignore"):
        outcome = np.log(spec.markets.couples.flat[spec.cells[at]])
    gains = NamedColumns(spec.design.matrix[at][:, columns], list(np.array(spec.design.names, dtype=object)[columns]))
    if not spec.estimates_exponents:
        none = NamedColumns(np.zeros((len(outcome), 0)), [])
        return Regression(outcome - spec.fixed_exponent * (men + women), gains, none, none, rows, {})
    singles = spec.by_exponent("alpha", men, at) + spec.by_exponent("beta", women, at)
    if spec.exponents == "constant_returns":
        outcome, singles = outcome - women, spec.by_exponent("alpha", men - women, at)
    men, women = spec.logs_at(spec.markets.listed_supplies, at)
    supplies = spec.by_exponent("log men", men, at) + spec.by_exponent("log women", women, at)
    return Regression(outcome, gains, singles, supplies if instrument else singles, rows, {})


@contextmanager
def explaining_identification(spec: Specification) -> Iterator[None]:
    """Reword a regression's failure of identification in terms of markets and exponents."""
    try:
        yield
    except NotIdentified as error:
        if not spec.estimates_exponents:
            raise
        raise InputError(
            f"Too few markets ({spec.markets.shape[0]}), or too little variation between them, to identify the "
            "exponents beside these gains and effects. Add markets, use fewer gains or effects, or fix the exponents, "
            f'as with exponents="choo_siow". In detail: {error}'
        ) from None


def _peer_coefficients(params: Params) -> Array:
    return jnp.concatenate([jnp.ravel(part) for part in restrictions.as_exponents(params).values()])


def regress(
    spec: Specification,
    instrument: bool,
    *,
    absorb: Any,
    weights: Any,
    market_weights: np.ndarray,
    cov: str,
    cluster: Any,
    sample: str,
) -> Fit:
    """Fit the matching function by least squares, or with log supplies as instruments for log singles."""
    effects = groupings("absorb", absorb)
    if cov == "unadjusted" and cluster is None and (spec.markets.shape[1] > 1 or spec.exponents == "peer_effects"):
        raise InputError('Tests across relationships need their covariance, which cov="unadjusted" omits. Remove it.')
    used = regression_sample(
        spec, [name for effect in effects for name in effect], weights, market_weights, cluster, sample
    )
    relationship = np.unravel_index(used.cells, spec.markets.shape)[1]
    by = f"{spec.markets.columns['relationship']}:" if spec.markets.shape[1] > 1 else ""
    absorbed = {
        ("" if by[:-1] in effect else by) + ":".join(effect): interaction_codes(
            [relationship, *(used.table[n] for n in effect)]
        )
        for effect in effects
    }
    columns = spec.varying if effects else slice(None)
    equation = linear_equation(spec, np.searchsorted(spec.cells, used.cells), columns, instrument, used.rows)
    equation = replace(equation, effects=absorbed)
    with explaining_identification(spec):
        fit = fit_regression(equation, cov, "full", used.dropped)
    if not instrument:
        fit = replace(fit, first_stage=None)

    like = spec.reported(columns)
    labels = labels_of(like)
    count = len(equation.exogenous.names)
    if spec.exponents == "peer_effects":
        free = _by_name(like, fit.vector)
        start = spec.labelled(
            free["gains"], restrictions.shares_of(free["alpha"], free["beta"], spec.exponents), columns
        )
        fit = fit_restricted_regression(equation, fit, _peer_coefficients, start).reparameterize(
            restrictions.as_exponents, names=labels
        )
    else:
        jacobian, offset = np.eye(len(fit.labels)), np.zeros(len(labels))
        if spec.exponents == "constant_returns":  # beta is one less alpha
            jacobian, offset[len(fit.labels) :] = np.vstack([jacobian, -jacobian[count:]]), 1.0
        fit = fit.reparameterize(Linearization.of(_by_name(like, jacobian @ fit.vector + offset), jacobian, labels))
    if np.any(fit.vector[count:] <= 0):
        remark = "An exponent is not positive, so there is no equilibrium to compute counterfactuals from."
        fit = fit.with_remarks(remark)
    return fit.finalize()


def _by_name(like: dict[str, Any], values: np.ndarray) -> dict[str, np.ndarray]:
    """Cut a vector into arrays with the names and shapes of the reported parameters."""
    pieces = np.split(values, np.cumsum([np.size(x) for x in like.values()])[:-1])
    return {name: piece.reshape(np.shape(x)) for (name, x), piece in zip(like.items(), pieces, strict=True)}
