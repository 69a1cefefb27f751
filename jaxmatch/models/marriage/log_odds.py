"""Local log odds of adjacent types, which measure assortative matching, with their standard errors."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.checks import interaction_codes
from jaxmatch.frames.identifiers import find_labels
from jaxmatch.inference import Estimates, Fit, Linearization, NamedColumns, Regression, fit_regression
from jaxmatch.models.marriage.data import KEYS
from jaxmatch.models.marriage.regression import regression_sample
from jaxmatch.models.marriage.result_tables import check_specification
from jaxmatch.models.marriage.specification import Specification

_MOST_ENTRIES = 100_000_000  # in the matrix behind the log odds


def _order(spec: Specification, axis: int, order: Sequence[Any] | None) -> np.ndarray:
    labels, column = spec.markets.labels[axis], spec.markets.table[spec.markets.columns[KEYS[axis]]]
    if order is None and not (isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.is_numeric_dtype(column)):
        raise InputError(f"The types {listing(labels)} have no order. List them in men_order and women_order.")
    positions = np.arange(len(labels)) if order is None else find_labels(labels, list(order))
    if (positions < 0).any() or len(set(positions)) < max(len(positions), 2):
        raise InputError(f"Log odds need two or more different types, in order, from {listing(labels, 20)}.")
    return positions


def log_odds(
    spec: Specification,
    fit: Fit | None,
    by: str | None,
    men_order: Sequence[Any] | None,
    women_order: Sequence[Any] | None,
    cluster: Any,
) -> Estimates:
    markets = spec.markets
    if spec.tastes is not None:
        raise InputError("With scales or nests of tastes, log odds are not those of the gains. Use local_log_odds.")
    if spec.groups is not None:
        raise InputError("Where exponents vary by type, log odds depend on the singles too. Use local_log_odds.")
    if not (by is None or isinstance(by, str | list | tuple)):
        raise InputError('by must name a column that groups the markets, such as "year". Add the groups to the table.')
    men, women = _order(spec, 2, men_order), _order(spec, 3, women_order)
    group, groups = (
        (np.zeros(markets.shape[0], int), [None]) if by is None else pd.factorize(markets.per_market(by), sort=True)
    )
    shape = len(groups), markets.shape[1], len(men) - 1, len(women) - 1
    if np.prod(shape) * (len(markets.cell) if fit is None else len(fit.labels)) > _MOST_ENTRIES:
        raise InputError(f"{np.prod(shape):,} log odds are too many. List fewer types in men_order and women_order.")
    steps = [
        [f"{side} {labels[a]} to {labels[b]}" for a, b in itertools.pairwise(order)]
        for side, labels, order in (("men", markets.labels[2], men), ("women", markets.labels[3], women))
    ]
    relationships = markets.labels[1] if "relationship" in markets.columns else [None]
    names = [", ".join(str(x) for x in at if x is not None) for at in itertools.product(groups, relationships, *steps)]
    if fit is None:
        source = _from_table(spec, group, men, women, shape, names, cluster)
        jacobian = np.eye(len(names))
    else:
        source, jacobian = fit, _from_gains(spec, fit, group, men, women, cluster)
    linear = Linearization.of((jacobian @ source.vector).reshape(shape[by is None :]), jacobian, names)
    return source.derive(linear).with_description("Local log odds")


def _from_gains(
    spec: Specification, fit: Fit, group: np.ndarray, men: np.ndarray, women: np.ndarray, cluster: Any
) -> np.ndarray:
    """Return the linear map from the parameters to the fitted gains' log odds, averaged over each group's markets."""
    check_specification(spec, fit, solves=False)
    if fit.absorbed or cluster is not None:
        raise InputError("With absorbed effects, or with cluster=, call log_odds without a fit to use the table.")
    design = np.vstack([spec.design.matrix, np.full(len(spec.design.names), np.nan)])
    cells = design[np.asarray(spec.data.design_row)[:, :, men][:, :, :, women]]
    odds = np.diff(np.diff(cells, axis=2), axis=3)
    means = []
    for members in (odds[group == g] for g in range(group.max() + 1)):
        known = ~np.isnan(members)
        if not known.any(axis=0).all():
            raise InputError("Some adjacent types share no market. Leave them out with men_order and women_order.")
        means.append(np.sum(members, axis=0, where=known) / known.sum(axis=0))
    slopes = np.stack(means).reshape(-1, design.shape[1])
    return np.pad(slopes, ((0, 0), (0, len(fit.labels) - design.shape[1])))


def _from_table(
    spec: Specification,
    group: np.ndarray,
    men: np.ndarray,
    women: np.ndarray,
    shape: tuple[int, ...],
    names: list[str],
    cluster: Any,
) -> Fit:
    """Regress log couples on the products of steps in each side's type, absorbing each type in each market.

    Those effects take up the singles, whatever the exponents, and each coefficient is one local log odds.
    """
    markets = spec.markets
    _, _, all_men, all_women = np.unravel_index(markets.cell, markets.shape)
    listed = np.isin(all_men, men) & np.isin(all_women, women)
    used = regression_sample(spec, [], "supplies", np.ones(markets.shape[0]), cluster, "main", listed)
    market, relationship, man, woman = np.unravel_index(used.cells, markets.shape)
    above = [
        pd.Index(order).get_indexer(own)[:, None] > np.arange(len(order) - 1)
        for order, own in ((men, man), (women, woman))
    ]
    matrix = np.zeros((len(market), *shape))
    matrix[np.arange(len(market)), group[market], relationship] = above[0][:, :, None] & above[1][:, None, :]
    effects = {side: interaction_codes([market, relationship, own]) for side, own in (("man", man), ("woman", woman))}
    none = NamedColumns(np.zeros((len(market), 0)), [])
    steps = NamedColumns(matrix.reshape(len(market), -1), [f"({name})" for name in names])
    equation = Regression(np.log(markets.couples.flat[used.cells]), steps, none, none, used.rows, effects)
    try:
        return fit_regression(equation, "robust", "full", used.dropped).finalize()
    except InputError as error:
        raise InputError(
            "The table has too few markets or too many zero cells for log odds with standard errors. Pass a fit, "
            f"list fewer types, or use local_log_odds on the counts. In detail: {error}"
        ) from None
