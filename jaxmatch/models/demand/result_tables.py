"""Labelled tables of substitution and of mergers, with intervals."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError, check_choice
from jaxmatch.inference import Estimates, check_fit
from jaxmatch.models.demand import counterfactuals
from jaxmatch.models.demand.data import Specification
from jaxmatch.models.demand.kernels.pricing import Demand, Owners
from jaxmatch.models.demand.ownership import owner_codes

_COLUMNS = ["estimate", "std_error", "ci_low", "ci_high"]
_MATRICES = {  # the function, and what its rows and columns are
    "elasticities": (Demand.elasticities, ["share of", "price of"]),
    "diversion": (Demand.diversion_ratios, ["from", "to"]),
    "pass_through": (Demand.pass_through, ["price of", "cost of"]),
}


def substitution(spec: Specification, fit: Estimates, market: Any, kind: str, level: float) -> pd.DataFrame:
    check_fit(fit)
    check_choice("kind", kind, _MATRICES)
    (outcome, axes), labels = _MATRICES[kind], spec.product_labels[spec.rows_of(market)]
    arrays = [counterfactuals.owners(spec, None)] if kind == "pass_through" else []
    found = fit.derive(lambda params: counterfactuals.matrices(spec, outcome, params, market, *arrays))  # type: ignore[arg-type]
    rows, columns = (np.asarray(labels, dtype=object)[at.ravel()] for at in np.indices((len(labels),) * 2))
    if kind == "diversion":
        columns[:: len(labels) + 1] = "outside good"
    return found.tidy(level)[_COLUMNS].set_axis(pd.MultiIndex.from_arrays([rows, columns], names=axes))


def _parties(spec: Specification, before: Owners, after: Owners) -> np.ndarray:
    """Return the padded mask of the merging firms' products: those whose owners' weights on profits change."""
    present, found = spec.ragged.present, []
    for at, there in enumerate(present):
        old, new = (Owners(*(x if x is None else x[at] for x in own)).matrix for own in (before, after))
        found.append(((old != new) & there[None]).any(axis=1) & there)
    return np.array(found)


def _in_every_market(spec: Specification, firms: Any, is_party: np.ndarray) -> np.ndarray:
    """Add the merging firms' products in markets where their partners sell nothing, if owners are given by label."""
    if not is_party.any() or np.ndim(firms) == 2 or "ownership0" in spec.products:
        return is_party
    before, after = (owner_codes(spec.products, own)[spec.ragged.rows] for own in (spec.firm, firms))
    pairs = before * (after.max() + 1) + after
    is_alike = np.isin(pairs, pairs[is_party])
    stays_apart = (np.isin(before, before[is_party]) & ~is_alike).any(axis=1, keepdims=True)  # no merger in that market
    return is_party | (is_alike & ~stays_apart & spec.ragged.present)


def _savings(spec: Specification, given: Any, is_party: np.ndarray) -> np.ndarray:
    """Return the fraction by which each product's marginal cost falls. A single number applies to merging firms."""
    found = np.asarray(counterfactuals.padded(spec, "cost_savings", given) if np.ndim(given) else given * is_party)
    if not np.all(found <= 1):
        raise InputError("cost_savings is a fraction of marginal cost, such as 0.05 for 5%.")
    if not np.ndim(given) and given and not is_party.any():
        raise InputError("No owner changes, so no product gets the cost_savings. Give a number for each row.")
    return found.astype(float)


def merger(
    spec: Specification, fit: Estimates, firms: Any, market: Any, cost_savings: Any, without: Any, by: str, level: float
) -> pd.DataFrame:
    check_fit(fit)
    check_choice("by", by, ("total", "product"))
    before, after = (counterfactuals.owners(spec, own) for own in (None, firms))
    at = np.arange(len(spec.labels)) if market is None else np.array([spec.position(market)])
    has_new_owner, gone = _parties(spec, before, after), counterfactuals.removed(spec, without)
    is_party = _in_every_market(spec, firms, has_new_owner)
    arrays = before, after, (savings := _savings(spec, cost_savings, is_party)), gone
    is_moved = (has_new_owner | (savings != 0) | (False if gone is None else gone)).any(axis=1)[at]
    counterfactuals.warn_of_negative_costs(spec, fit, before)
    is_sold = spec.ragged.present[at]
    is_kept = is_sold if gone is None else is_sold & ~gone[at]
    groups = (
        {"merging firms": is_party[at], "other firms": ~is_party[at]} if is_party[at].any() else {"all firms": True}
    )
    names: list[str] = []

    def changes(params: Any) -> Array:
        found = counterfactuals.evaluate(spec, counterfactuals.merger, params, *arrays, at=at)
        found = {  # where nothing happens, the change is exactly zero
            name: jnp.where(is_moved.reshape(-1, *[1] * (x.ndim - 1)), x, x[:, :1]) for name, x in found.items()
        }
        (old, new), (sold, later), profits = (found[name].swapaxes(0, 1) for name in ("price", "share", "profit"))
        rises = 100 * (new / old - 1)
        if by == "product":
            return rises[is_kept]
        rows = {}
        for name, own in groups.items():
            if (kept := own & is_kept).any():
                rows[f"prices of {name} (%)"] = rises[kept] @ sold[kept] / sold[kept].sum()
            if (whole := own & is_sold).any():
                rows[f"sales of {name} (%)"] = 100 * (later[whole].sum() / sold[whole].sum() - 1)
                rows[f"profits of {name}"] = (profits[1] - profits[0])[whole].sum() / len(at)
        if counterfactuals.has_linear_prices(spec):
            rows["consumer surplus"] = jnp.diff(found["surplus"]).mean()
        names[:] = rows
        return jnp.stack(list(rows.values()))

    table = fit.derive(changes).tidy(level)[_COLUMNS].rename(columns={"estimate": "change"})
    if by == "total":
        return table.set_axis(pd.Index(names, name="outcome"))
    rows = spec.ragged.rows[at][is_kept]
    index = pd.MultiIndex.from_arrays(
        [spec.labels[spec.ragged.group[rows]], spec.product_labels[rows].rename("product")]
    )
    return table.set_axis(index).rename(columns={"change": "price change (%)"})
