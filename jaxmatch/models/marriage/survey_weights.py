"""From a survey's weights, strata, clusters or replicate weights to the variance of its weighted counts."""

from __future__ import annotations

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, listing, warn
from jaxmatch.frames.checks import complete_rows, interaction_codes, numbers, refuse_rows, require_columns
from jaxmatch.models.marriage.households import Households, column_named
from jaxmatch.models.marriage.survey import CountVariance, Survey

_MULTIPLIERS = {  # the factor on the sum of squared deviations, given the number of replicates
    "successive_differences": lambda count: 4 / count,
    "jackknife": lambda count: (count - 1) / count,
    "bootstrap": lambda count: 1 / count,
    "half_samples": lambda count: 1 / count,
}


class Design(NamedTuple):
    """The options of `tabulate` that describe the sampling."""

    weights: str | None
    strata: list[str]
    cluster: list[str]
    replicate_weights: str | Sequence[str] | None
    replicate_method: str | float | None


def _values(table: pd.DataFrame, column: str, households: Households) -> np.ndarray:
    """Return the weight of each household, which for a couple is the mean of the two partners'."""
    records = households.records
    if table[column].hasnans:  # which matters only in the records that are used
        used, records = np.unique(records, return_inverse=True)
        table = table[[column]].iloc[used]
        complete_rows(table, [column], "raise", "Fill it in, or remove those rows.")
    return numbers(table, column)[records.reshape(2, -1)].mean(axis=0)


def _replicate_columns(table: pd.DataFrame, design: Design) -> tuple[list[str], float]:
    given, method = design.replicate_weights, design.replicate_method
    if design.strata or design.cluster or design.weights is None:
        raise InputError("replicate_weights go with weights=, and stand in for strata and cluster. Leave those out.")
    names = list(given or ())
    if isinstance(given, str):
        pattern = re.compile(rf"{re.escape(given)}_?(\d+)", re.IGNORECASE)  # a column may be there in two spellings
        names = list({found[1]: name for name in table.columns if (found := pattern.fullmatch(str(name)))}.values())
    if len(names) < 2:
        raise InputError(
            f'replicate_weights must list two or more columns, or be the start of their names, such as "REPWTP" for '
            f"REPWTP1 to REPWTP80. With {given!r} there are {len(names)}."
        )
    require_columns(table, names)
    if method is None and not all(str(name).lower().startswith("repwt") for name in names):
        raise InputError(f"Say how the replicate weights were made, with replicate_method: {listing(_MULTIPLIERS)}.")
    if isinstance(method, Real) and 0 < float(method) < np.inf:
        return names, float(method)
    check_choice("replicate_method", method := method or "successive_differences", _MULTIPLIERS)
    return names, _MULTIPLIERS[str(method)](len(names))


def _by_replicates(table: pd.DataFrame, design: Design, households: Households, kinds: Any, totals: Any) -> Any:
    from scipy import sparse

    names, multiplier = _replicate_columns(table, design)
    found = np.array([np.bincount(kinds, _values(table, name, households), len(totals)) for name in names])
    if not 0.5 < found.sum(axis=1).mean() / totals.sum() < 2:
        warn("The replicate weights do not add up to about what the weights do. If they are factors, multiply them in.")
    added, removed = sparse.csr_array(np.sqrt(multiplier) * (found - totals)), sparse.csr_array((0, len(totals)))
    return CountVariance(added, removed, f"survey ({len(names)} replicate weights)", len(names) - 1)


def _by_clusters(
    table: pd.DataFrame, design: Design, households: Households, kinds: Any, weights: Any, count: int
) -> Any:
    """Clusters are taken as drawn with replacement within strata. Those with nobody in the table count too."""
    from scipy import sparse

    complete_rows(table, [*design.strata, *design.cluster], "raise", "Fill it in, or remove those rows.")
    stratum = interaction_codes([np.zeros(len(table), dtype=int), *(table[name] for name in design.strata)])
    unit = interaction_codes([stratum, *([table[name] for name in design.cluster] or [households.dwelling])])
    stratum_of = stratum[np.unique(unit, return_index=True)[1]]
    sizes = np.bincount(stratum_of)
    if sizes.max() < 2:
        raise InputError("No stratum has two clusters, so nothing measures the variance. Check strata and cluster.")
    if lonely := np.count_nonzero(sizes == 1):
        warn(f"{lonely:,} strata have one cluster. Each is compared with the overall mean, which overstates errors.")
    sums = sparse.csr_array((weights, (unit[households.records[0]], kinds)), (len(stratum_of), count))
    added = sparse.diags_array(np.sqrt(sizes / np.maximum(sizes - 1, 1))[stratum_of]) @ sums
    shares = np.where(sizes > 1, 1 / np.sqrt(np.maximum(sizes - 1, 1)), 0.0)[stratum_of]
    removed = sparse.csr_array((shares, (stratum_of, np.arange(len(stratum_of))))) @ sums
    name = f"{len(stratum_of):,} {'clusters' if design.cluster else 'households'}"
    name += f" in {len(sizes):,} strata" * bool(design.strata)
    return CountVariance(added, removed, f"survey ({name})", len(stratum_of) - len(sizes) if design.cluster else np.inf)


def weighted(table: pd.DataFrame, design: Design, households: Households, kinds: np.ndarray, count: int) -> Survey:
    """Add up the weights of the households, each of which is of one of `count` kinds."""
    weights = np.ones(len(kinds))
    if design.weights is not None:
        weights = _values(table, design.weights, households)
        is_negative = pd.to_numeric(table[design.weights], errors="coerce") < 0
        refuse_rows(table, is_negative, f"Column {design.weights!r} is negative", "Weights must be zero or more.")
    elif name := column_named(table, "perwt", "asecwt", "wtfinl"):
        warn(f"The counts are unweighted, though the table has {name!r}. Pass weights={name!r}, or drop that column.")
    totals, squares = (np.bincount(kinds, x, count) for x in (weights, weights**2))
    if design.replicate_weights is not None:
        return Survey(totals, squares, _by_replicates(table, design, households, kinds, totals))
    if design.replicate_method is not None:
        raise InputError("replicate_method says how replicate weights were made. Name them with replicate_weights=.")
    return Survey(totals, squares, _by_clusters(table, design, households, kinds, weights, count))
