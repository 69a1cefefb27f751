"""The results of step 1, as labelled tables."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd

from jaxmatch.models.sorting.data import Counts
from jaxmatch.models.sorting.kernels.choice import choice_shares
from jaxmatch.models.sorting.kernels.noise import Estimated, Noise
from jaxmatch.models.sorting.kernels.values import FREE
from jaxmatch.report.convergence import marked


@dataclass(frozen=True, eq=False, repr=False)
class Valuation:
    """Each group's values of the neighbourhoods, and its moving cost, as `Sorting.valuation` returns them.

    This is not a `Fit`, because there are too many values to keep their covariance matrix.

    Attributes:
        value: The value of living in each neighbourhood, this year and later, with a row per neighbourhood and a column
            per group. Each group's values are normalised so that their exponentials sum to one.
        value_std_error: The standard errors of `value`, in the same shape.
        flow_utility: The utility of one year in each neighbourhood, with a column for each group that has a successor.
        groups: A row per group, with its number of `households`; its `moving_cost` and that cost's `std_error`; its
            number of `empty_cells`, which are neighbourhoods with none of its households; the `deviance` of its counts,
            with the degrees of freedom `df`; `misplaced`, the share of its households that the model would have to
            reallocate to match the counts; and whether it `converged`. With free origins, an empty cell is one with no
            movers, and the model matches every count, so the deviance is zero.

    Examples:
        With free origins, the values are the logs of the movers' shares.

        >>> from jaxmatch.models import sorting
        >>> counts = pd.DataFrame({"group": "all", "neighborhood": ["east", "west"], "stayers": 80, "movers": [10, 30]})
        >>> found = sorting.Sorting(counts).valuation()
        >>> isinstance(found, sorting.Valuation), np.exp(found.value["all"]).round(2).to_dict()
        (True, {'east': 0.25, 'west': 0.75})
    """

    value: pd.DataFrame
    value_std_error: pd.DataFrame
    flow_utility: pd.DataFrame
    groups: pd.DataFrame

    def __repr__(self) -> str:
        warning = "" if self.groups["converged"].all() else "NOT CONVERGED: "
        return f"{warning}Values of {len(self.value):,} neighbourhoods\n{self.groups}"


def tabulate(counts: Counts, estimated: Estimated, noise: Noise, converged: np.ndarray, flow: np.ndarray) -> Valuation:
    """Return step 1's arrays as labelled tables, with each group's measures of fit."""
    from scipy.special import kl_div

    cost = -np.asarray(estimated.shared)[:, 0]
    value, seen, is_free = np.asarray(estimated.x) + cost[:, None], counts.seen, counts.origins == FREE
    sizes = seen.sum(axis=(0, 2))
    fitted = seen if is_free else np.stack(jax.jit(choice_shares)(value, cost, counts.origin)) * sizes[:, None]
    groups = {
        "households": sizes,
        "moving_cost": cost,
        "std_error": np.linalg.norm(np.asarray(noise.shared)[:, 0], axis=1),
        "empty_cells": counts.empty.sum(axis=1),
        "deviance": 2 * kl_div(seen, fitted).sum(axis=(0, 2)),
        "df": 0 if is_free else len(counts.places) - 1,
        "misplaced": np.abs(seen - fitted).sum(axis=(0, 2)) / (2 * sizes),
        "converged": converged,
    }
    arrays = value, np.sqrt(np.maximum(noise.value_variance, 0)), flow
    values, errors, flows = (pd.DataFrame(np.asarray(x).T, counts.places, counts.groups) for x in arrays)
    found = Valuation(
        values, errors, flows.loc[:, np.asarray(estimated.transition).any(axis=1)], pd.DataFrame(groups, counts.groups)
    )
    return found if converged.all() else marked(found)
