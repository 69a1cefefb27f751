"""How the households behind a table were sampled, for the estimators that count them."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.conversion import to_pandas
from jaxmatch.frames.identifiers import find_labels
from jaxmatch.inference import Rows
from jaxmatch.models.marriage import survey
from jaxmatch.models.marriage.specification import Specification
from jaxmatch.parallel.partition import DataOwners, check_same


def _sampled_share(spec: Specification, owners: DataOwners, sample_size: Any) -> np.ndarray:
    """Return, for each market, the number of households sampled for each one that the table counts."""
    households, sample_size = spec.counts.sum(axis=1), to_pandas(sample_size)
    is_total = isinstance(sample_size, Real) or getattr(sample_size, "shape", None) == ()
    overall = repr(float(sample_size)) if is_total else sample_size is None
    check_same("values of sample_size", overall, "Give each the total over all processes, or a size for each market.")
    if sample_size is None:
        return np.ones(len(households))
    if isinstance(sample_size, str):
        sample_size = spec.markets.per_market(sample_size)
    elif isinstance(sample_size, Mapping | pd.Series):
        labels, pairs = spec.markets.labels[0], list(sample_size.items())
        given = [
            (at, size)
            for at, (_, size) in zip(find_labels(labels, [x for x, _ in pairs]), pairs, strict=True)
            if at >= 0
        ]
        by_market = dict(given)
        absent = [label for at, label in enumerate(labels) if at not in by_market]
        if absent or len(given) > len(by_market):
            fault = f"lacks the markets {listing(absent)}" if absent else "names a market twice"
            raise InputError(f"sample_size {fault}. Give one number for each.")
        sample_size = [by_market[at] for at in range(len(labels))]
    plain = pd.Series([getattr(size, "code", size) for size in np.ravel(np.array(sample_size, dtype=object))])
    sizes = pd.to_numeric(plain, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if np.shape(sample_size) not in ((), households.shape) or not np.all((sizes > 0) & np.isfinite(sizes)):
        raise InputError("sample_size must be a positive number of households: in all, or for each market.")
    return np.broadcast_to(
        sizes / (households if np.ndim(sample_size) else owners.total(households.sum())), households.shape
    )


class Sampling(NamedTuple):
    """The rows of a fit and their weights. A row is a kind of household, weighted by the number sampled."""

    copies: np.ndarray  # by market, the households sampled for each one counted
    rows: Rows
    survey: survey.CountVariance | None  # if the errors are to come from its design
    remarks: list[str]

    @classmethod
    def of(
        cls, spec: Specification, owners: DataOwners, sample_size: Any, market_weights: Any, cluster: Any, name: str
    ) -> Sampling:
        design, assumed = None, "independent households and no shocks to gains; cluster to allow for shocks."
        if sample_size is None and survey.is_tabulated(spec.markets.table):
            if owners.are_several:
                raise InputError("A survey's design cannot be shared among processes. Give each the whole table.")
            design, share = survey.design_of(spec.markets, spec.counts)
            remark = "Errors follow the survey's design, and assume no shocks to gains; cluster to allow for shocks."
        elif sample_size is None:
            share = _sampled_share(spec, owners, None)
            remark = f"Errors assume {assumed} For survey-weighted counts, give the effective sample size."
        else:
            share = _sampled_share(spec, owners, sample_size)
            remark = (
                f"Errors assume {assumed} The sample size must be the effective one, sum(weights)^2 / sum(weights^2): "
                "with unequal weights, the number of households makes the errors too small."
            )
        copies, ways = share * market_weights, []
        if cluster is not None:
            names, market = [cluster] if isinstance(cluster, str) else list(cluster), np.nonzero(spec.counts)[0]
            if len(names) > 2 or not all(isinstance(name, str) for name in names):
                raise InputError("For this method, cluster names one or two columns that are constant within a market.")
            ways = [owners.concatenate(spec.markets.per_market(own).astype(object)[market]) for own in names]
        weights = owners.concatenate((spec.counts * copies[:, None])[spec.counts > 0])
        rows = Rows(len(weights), weights, "frequency", tuple(ways), sample=str(name))
        return cls(copies, rows, None if ways else design, [] if ways else [remark])
