"""Lists as successive choices, so that `choice.Logit` can give them random coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.limits import check_entries
from jaxmatch.models.choice import Logit
from jaxmatch.models.ranking.specification import Specification

OUTSIDE = "outside"


def as_logit(spec: Specification, **options: Any) -> Logit:
    """Return a logit in which each slot of each list is a choice among the options that are still open."""
    if spec.options.strategic or spec.prices is not None or spec.options.types > 1:
        raise InputError("Random coefficients are for truthful lists. Leave out strategic, missing_prices and types.")
    lists, arrays, has_outside = spec.lists, spec.lists.arrays, spec.options.outside is not False
    names = [name for own in spec.utility.values() for name in own.names]
    check_entries({"rows": len(lists.table), "slots": lists.slots, "columns": len(names)}, "Use fewer slots.")
    is_open = np.asarray(arrays.available) & (np.asarray(arrays.listed_at)[:, None] >= np.arange(lists.slots)[:, None])
    is_open = np.pad(is_open, [(0, 0), (0, 0), (0, 1)], constant_values=has_outside)
    who, slot, option = np.nonzero(is_open & (arrays.active & (is_open.sum(axis=2) > 1))[:, :, None])
    rows = np.pad(lists.rows, [(0, 0), (0, 0), (0, 1)], constant_values=-1)
    matrix = np.pad(np.hstack([own.matrix for own in spec.utility.values()]), [(0, 1), (0, 0)])  # a last row of zeros
    at = rows[who, np.minimum(slot, rows.shape[1] - 1), option]
    labels = pd.Index([*map(str, lists.options), OUTSIDE]) if has_outside else lists.options
    roles = {
        "person": lists.choosers[who],
        "situation": slot + 1,
        "alternative": labels[option],
        "chosen": option == arrays.chosen[who, slot] % (len(lists.options) + 1),
    }
    names = ["inside" if name == "Intercept" else name for name in names]
    if taken := set(names) & set(roles) | set(labels[labels.duplicated()]):
        raise InputError(f"The table of choices needs the name {listing(sorted(taken))} for itself. Rename yours.")
    table = pd.DataFrame(roles | dict(zip(names, matrix[at].T, strict=True)))
    traits = [name for name in lists.constant_within_choosers() if name not in table]
    table = table.join(lists.per_chooser(traits).iloc[who].reset_index(drop=True))
    formula = " + ".join(f"`{name}`" for name in names)
    return Logit(table, formula, option="alternative", person="person", **options)
