"""Everything about a model of lists that does not depend on its parameters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_count, listing
from jaxmatch.frames import covariates, formulas
from jaxmatch.frames.alignment import Labelled
from jaxmatch.frames.covariates import Covariates
from jaxmatch.inference import align_params
from jaxmatch.limits import check_size
from jaxmatch.models.ranking import acceptance, prices
from jaxmatch.models.ranking.acceptance import Acceptance, AcceptanceStage
from jaxmatch.models.ranking.data import Columns, Lists
from jaxmatch.models.ranking.kernels.likelihood import RankingData, stopping_in_theory
from jaxmatch.models.ranking.labels import Labels
from jaxmatch.models.ranking.prices import MissingPrices, PriceStage
from jaxmatch.numerics.guarded import is_known

_MOST_TYPES = 100
_PRIOR_SPREAD = 0.2  # the prior standard deviation of the coefficients of the logit of stopping


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of a `RankedChoice`, whose docstring describes each."""

    formula: str
    outside: bool | str
    slots: int | None
    types: int
    varying: str | None
    price: str | None
    missing_prices: MissingPrices | None
    strategic: bool | str
    acceptance: Any
    stopping: str

    def __post_init__(self) -> None:
        check_size("types", self.types, _MOST_TYPES)
        if self.slots is not None:
            check_count("slots", self.slots)
        if not (isinstance(self.outside, bool | str) and isinstance(self.strategic, bool | str)):
            raise InputError("outside must be True, False or a column, and strategic True, False or a formula.")
        if self.outside is not False and self.slots is None:
            raise InputError(
                "A list that is full says nothing of the outside option. Pass slots=, the longest list allowed."
            )
        if self.strategic is not False and (self.outside is False or self.acceptance is None):
            raise InputError("Strategic choosers need an outside option and chances of acceptance. Pass both.")
        if self.varying is not None and self.types == 1:
            raise InputError("varying says how latent types differ. Pass types=2 or more as well.")
        if not isinstance(self.missing_prices, MissingPrices | None):
            raise InputError("missing_prices must be a ranking.MissingPrices.")

    def columns_read(self, table: pd.DataFrame, rank: str) -> list[str]:
        """Return the columns that must have a value in every row."""
        given = self.formula, self.varying, self.price, self.stopping, self.strategic
        names = [name for formula in given if isinstance(formula, str) for name in covariates.read(formula, table)]
        if rank in names:
            raise InputError(f"Column {rank!r} is what the model explains. Only the formula of acceptance may read it.")
        others = acceptance.columns_read(self.acceptance, table, rank)
        if self.missing_prices is None:
            return names + others
        if self.missing_prices.column not in names:
            raise InputError(f"Neither the formula nor the price reads {self.missing_prices.column!r}. Add it to one.")
        kept = (name for name in names if name != self.missing_prices.column)
        return [*kept, *others, *prices.columns_read(self.missing_prices, table)]


@dataclass(frozen=True, eq=False)
class Specification:
    options: Options
    lists: Lists
    utility: dict[str, Covariates]  # the design, and any varying columns and price
    traits: dict[str, Covariates]  # of choosers: for stopping, and for being strategic
    offers: AcceptanceStage | None
    prices: PriceStage | None

    @classmethod
    def of(cls, table: pd.DataFrame, names: Columns, options: Options, missing: str) -> Specification:
        lists = Lists.of(table, names, options.columns_read(table, names.rank), options.outside, options.slots, missing)
        if np.all(lists.arrays.chosen < 0):
            raise InputError(f"Column {names.rank!r} is empty, so nothing is listed. Name the ranks with rank=.")
        stage = None if options.missing_prices is None else PriceStage.of(options.missing_prices, lists)
        table = lists.table if stage is None else stage.variants(lists.table)[len(stage.given.values) // 2]
        given = {"design": options.formula, "varying": (options.varying or options.formula) * (options.types > 1)}
        utility = {k: lists.identified(x, table, options.outside is not False) for k, x in given.items() if x}
        if options.price is not None:
            utility["price"] = _price(options.price, table, utility["design"], None if options.outside else lists)
        traits = {}
        for name, formula in {"stopping": options.stopping, "strategic": options.strategic}.items():
            if isinstance(formula, str):
                traits[name] = covariates.without_intercept(formula, lists.per_chooser(covariates.read(formula, table)))
        offers = AcceptanceStage.of(options.acceptance, lists) if isinstance(options.acceptance, Acceptance) else None
        return cls(options, lists, utility, traits, offers, stage)

    def blocks(self, table: pd.DataFrame | None = None) -> dict[str, Any]:
        """Return the design arrays of utility, for the lists' table or a copy of it with other values."""
        tables = None if table is None else [table]
        if self.prices is not None:
            tables = self.prices.variants(self.lists.table if table is None else table)
        found = {name: self.lists.blocks(own.on(tables)) for name, own in self.utility.items()}
        return {"varying": None, "price": None} | found

    @cached_property
    def chances(self) -> Any:
        if self.offers is not None:
            return self.offers.chances(self.lists.table)
        return (
            None if self.options.acceptance is None else acceptance.known_chances(self.lists, self.options.acceptance)
        )

    @property
    def prior_precision(self) -> np.ndarray:
        """The precision of the normal prior on each coefficient of the logit of stopping.

        A trait's precision is scaled so that the prior applies to a change of one standard deviation in the trait.
        """
        if not self.options.strategic:
            return np.zeros(0)
        variances = np.r_[np.ones(self.options.types + self.lists.slots), self.traits["stopping"].matrix.var(axis=0)]
        return variances / _PRIOR_SPREAD**2

    @cached_property
    def data(self) -> RankingData:
        arrays: dict[str, Any] = self.blocks() | {"strategic": None}
        arrays |= {name: own.matrix for name, own in self.traits.items()}
        arrays |= {
            "chances": self.chances if self.options.strategic else None,
            "prices": self.prices and self.prices.data,
            "shrinkage": np.tile(self.prior_precision / len(self.lists.choosers), (len(self.lists.choosers), 1)),
        }
        with jax.ensure_compile_time_eval():
            return jax.device_put(RankingData(self.lists.arrays, **arrays, outside=self.options.outside is not False))

    def start(self, predicts_stops: bool) -> Labelled:
        """Return neutral starting values, with labels, for the parameters of the lists' own stage."""
        options, types = self.options, [f"type {t + 1}" for t in range(self.options.types)]
        start: Labelled = {"beta": pd.Series(0.0, self.utility["design"].names)}
        if options.types > 1:
            start["shift"] = pd.DataFrame(0.0, self.utility["varying"].names, types[1:])
            start["type_share"] = pd.Series(1 / options.types, types)
        if options.price is not None:
            start["scale"] = np.float64(1)
        intercepts = types if options.types > 1 else ["Intercept"]
        if options.strategic:
            start["cost"] = np.log(np.float64(len(self.lists.options)))
        if "strategic" in self.traits:
            start["strategic"] = pd.Series(0.0, [*intercepts, *self.traits["strategic"].names])
            start["strategic"].iloc[: options.types] = -1.5
        if predicts_stops:
            slots = [f"slot {r + 1}" for r in range(2, self.lists.slots)]
            traits = self.traits["stopping"].names
            theory = stopping_in_theory(options.types, max(self.lists.slots, 2), len(traits))
            start["stopping"] = pd.Series(theory, [*intercepts, *slots, "log odds", "later loss", *traits])
        return start

    @property
    def stage_starts(self) -> dict[str, Labelled]:
        first = {} if self.offers is None else {"acceptance": self.offers.start}
        return first | ({} if self.prices is None else self.prices.starts)

    @cached_property
    def labels(self) -> Labels:
        return Labels.of(self.start(bool(self.options.strategic)), self.stage_starts)

    def checked(self, params: Any) -> dict[str, Any]:
        """Return a fit's parameters, or a dict of them, as arrays, with the earlier stages' among them."""
        params, stages = self.labels.aligned(params), self.labels.stages
        if set(stages) - set(params):
            raise InputError(f"params lacks {listing(set(stages) - set(params))}, which fit.params would have.")
        own = {name: value for name, value in params.items() if name not in stages}
        found = align_params(own, self.start("stopping" in own and bool(self.options.strategic)))
        found |= {name: align_params(params[name], like, f"params[{name!r}]") for name, like in stages.items()}
        if is_known(found):
            check_values(found)
        return jax.tree.map(lambda x: jnp.asarray(x, dtype=float), found)


def check_values(params: dict[str, Any]) -> None:
    shares = np.asarray(params.get("type_share", 1.0))
    is_finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(params))
    if not (is_finite and params.get("scale", 1.0) > 0 and shares.min() > 0 and abs(shares.sum() - 1) < 1e-6):
        raise InputError("The parameters must be finite, with a positive scale, and positive shares that sum to one.")


def _price(formula: str, table: pd.DataFrame, design: Covariates, within: Lists | None) -> Covariates:
    found = formulas.from_terms([term for term in formulas.parse(formula) if term.degree], table)
    if len(found.names) != 1:
        raise InputError(
            f'price must be one column of numbers, such as "fee" or "I(income_based * fee)", not {formula!r}.'
        )
    both = np.hstack([design.matrix, found.matrix])
    if formulas.dependent_columns(both if within is None else both - both[within.first_of_chooser[within.chooser]]):
        raise InputError(
            f"The price {formula!r} is a combination of the formula's columns, so it cannot set the scale. Its "
            "coefficient is minus one: leave it out of the formula. With effects for options, it must vary within them."
        )
    return Covariates(found, [0])
