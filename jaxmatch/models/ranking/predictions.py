"""Each chooser's chance of liking each option best, in the fitted table or in another."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatch.errors import InputError
from jaxmatch.frames import covariates
from jaxmatch.frames.files import as_table
from jaxmatch.frames.identifiers import with_columns
from jaxmatch.models.ranking.data import Lists
from jaxmatch.models.ranking.kernels import likelihood
from jaxmatch.models.ranking.kernels.likelihood import RankingData
from jaxmatch.models.ranking.kernels.stages import Params
from jaxmatch.models.ranking.specification import Specification
from jaxmatch.numerics.guarded import IMPOSSIBLE


def _best(params: Params, own: RankingData) -> Array:
    """Return one chooser's probability of liking each option best, with the outside option last."""
    values = jnp.where(own.lists.available[0], likelihood.utility(params, own)[:, :, 0], IMPOSSIBLE)
    values = jnp.pad(values, [(0, 0), (0, 0), (0, 1)], constant_values=0.0 if own.outside else IMPOSSIBLE)
    return jnp.einsum("tpb,tpj->j", jnp.exp(likelihood.log_prior(params, own)), jax.nn.softmax(values))


class Choosers(NamedTuple):
    """The choosers for whom to predict."""

    lists: Lists
    data: RankingData

    @classmethod
    def of(cls, spec: Specification, table: Any) -> Choosers:
        """Return the choosers of a new table, or the fitted choosers if `table` is None."""
        if table is None:
            return cls(spec.lists, replace(spec.data, chances=None, strategic=None))
        names, given = spec.lists.names, (spec.options.formula, spec.options.varying, spec.options.price)
        table = with_columns(as_table(table, *names, *given), {names.rank: np.nan})
        read = [name for formula in given for name in covariates.read(formula, spec.lists.table)]
        column = None if spec.prices is None else spec.prices.given.column
        prices = spec.prices if column in table and table[column].isna().any() else None
        lists = Lists.of(table, names, [x for x in read if not (prices and x == column)], False, None, "raise")
        if prices is not None:
            is_same = lists.choosers.equals(spec.lists.choosers)
            if not is_same or np.any(table[column].isna() & (prices.data.category >= 0)[lists.chooser]):
                raise InputError(f"Column {column!r} may be missing only where it was in the fit. Fill it in.")
        arrays: dict[str, Any] = replace(spec, lists=lists, prices=prices).blocks(table)
        arrays |= {"prices": prices and prices.data, "chances": None, "strategic": None}
        arrays |= dict.fromkeys(("stopping", "shrinkage"), np.zeros((len(lists.choosers), 0)))
        return cls(lists, RankingData(lists.arrays, **arrays, outside=spec.data.outside))

    def probabilities(self, params: Params) -> Array:
        """Return each chooser's probability of liking each option best, with the outside option in a last column."""
        return likelihood.for_each(_best, params, self.data)

    def by_row(self, params: Params) -> Array:
        """Return a probability for each row of the table, with zero for one that holds only from a later slot."""
        lists = self.lists
        is_first = lists.rows[lists.chooser, 0, lists.option] == np.arange(len(lists.table))
        return self.probabilities(params)[lists.chooser, lists.option] * is_first
