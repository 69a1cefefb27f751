"""Rank-ordered lists, built from a long table of choosers and options."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import check_choice
from jaxmatch.frames.files import as_table
from jaxmatch.inference import (
    Estimates,
    Fit,
    Likelihood,
    Model,
    Moments,
    Optimizer,
    check_fit,
    params_of,
    with_fit_options,
)
from jaxmatch.models.choice import Logit
from jaxmatch.models.ranking import effects, estimation, exploded
from jaxmatch.models.ranking.acceptance import Acceptance
from jaxmatch.models.ranking.data import Columns
from jaxmatch.models.ranking.kernels import likelihood
from jaxmatch.models.ranking.kernels.likelihood import RankingData
from jaxmatch.models.ranking.kernels.stages import Params
from jaxmatch.models.ranking.predictions import Choosers
from jaxmatch.models.ranking.prices import MissingPrices
from jaxmatch.models.ranking.problem import last_stage
from jaxmatch.models.ranking.specification import Options, Specification


class RankedChoice(Model):
    """The rank-ordered logit, which the options build up to the model of De Groote and Rho (2024).

    Each slot of a list is a logit among the options not yet listed. A naive chooser values an option at its utility,
    `x @ beta - price`. A strategic one values it at `q * utility + (1 - q) * the next slot's value`, where q is the
    probability of an offer, and pays a cost for each slot.

    Args:
        table: A DataFrame or a path, with a row per chooser and available option.
        formula: The covariates of utility. A formula is Python code.
        chooser: The name of that column, like the next.
        option: See above.
        rank: The column of ranks: 1 is best, and an option that is not listed has none.
        slot: If attributes change as a list grows, the column of the slot, from 1, from which each row holds.
        outside: Whether a list with slots to spare ends in an outside option of utility zero; or the column that says
            for which choosers it is known to.
        slots: The longest list allowed. An outside option needs it.
        types: The number of latent types.
        varying: The formula of their differences in utility. The default is `formula`.
        price: A column or one term, whose coefficient is minus one. Utility is then in money, and the scale estimated.
        missing_prices: How to integrate out a column that some choosers lack.
        strategic: A formula for the logit of being strategic, such as `"1"`; or True if all are.
        acceptance: The model of offers; or the column of known probabilities, or one for each slot.
        stopping: Choosers' traits to add to the flexible logit of stopping, for `method="ccp"`.
        missing: `"raise"`, or `"drop"` to leave out choosers who lack a value in any row.
    """

    _data: RankingData = eqx.field(repr=False)
    _spec: Specification = eqx.field(static=True, repr=False)

    def __init__(
        self,
        table: Any,
        formula: str,
        chooser: str = "chooser",
        option: str = "option",
        rank: str = "rank",
        *,
        slot: str | None = None,
        outside: bool | str = False,
        slots: int | None = None,
        types: int = 1,
        varying: str | None = None,
        price: str | None = None,
        missing_prices: MissingPrices | None = None,
        strategic: bool | str = False,
        acceptance: Acceptance | str | Sequence[str] | None = None,
        stopping: str = "1",
        missing: str = "raise",
    ) -> None:
        options = Options(
            formula=formula,
            outside=outside,
            slots=slots,
            types=types,
            varying=varying,
            price=price,
            missing_prices=missing_prices,
            strategic=strategic,
            acceptance=acceptance,
            stopping=stopping,
        )
        table = as_table(
            table,
            formula,
            chooser,
            option,
            rank,
            slot,
            outside,
            varying,
            price,
            missing_prices,
            strategic,
            acceptance,
            stopping,
        )
        table = table.copy(deep=int(pd.__version__.split(".")[0]) < 3)  # later versions copy on writing
        self._spec = Specification.of(table, Columns(chooser, option, rank, slot), options, missing)
        self._data, _ = self._spec.data, self._spec.chances

    def __repr__(self) -> str:
        lists = self._spec.lists
        return f"RankedChoice({len(lists.choosers):,} choosers, {len(lists.options):,} options, {lists.slots} slots)"

    @property
    def choosers(self) -> pd.Index:
        """Their sorted labels, which are the likelihood's rows."""
        return self._spec.lists.choosers

    @property
    def options(self) -> pd.Index:
        """Their sorted labels."""
        return self._spec.lists.options

    @property
    def names(self) -> tuple[str, ...]:
        """The entries of `beta`."""
        return tuple(self._spec.utility["design"].names)

    @property
    def data(self) -> RankingData:
        """The arrays that `loglik` takes. Their fields are private."""
        return replace(self._data, labels=self._spec.labels)

    @staticmethod
    def loglik(params: Estimates | Params, data: RankingData) -> Array:
        """(choosers,): each list's log-likelihood, for `jm.mle`.

        Strategic choosers solve their problem exactly, unless `params` has the `"stopping"` of a fit by `"ccp"`.
        """
        values = params_of(params) if data.labels is None else data.labels.aligned(params)
        return likelihood.loglik(values, replace(data, labels=None))

    def first_stages(
        self,
        *,
        cluster: Any = None,
        weights: Any = None,
        weight_kind: str | None = None,
        sample: str = "main",
        correction: str = "clusters",
    ) -> dict[str, Fit]:
        """The fits of `"acceptance"`, `"first_choice"` and `"prices"`, as far as the model has them."""
        sampled = estimation.Sample.of(self._spec.lists, weights, weight_kind, cluster, sample, correction)
        return estimation.first_stages(self._spec, sampled.options)

    def problem(
        self,
        start: Estimates | Params | None = None,
        *,
        method: str | None = None,
        fixed: Mapping[str, Any] | None = None,
    ) -> Likelihood | Moments:
        """Return the last stage, for `jm.estimate` with `model.data`. The arguments are those of `fit`.

        Any earlier stages are fitted now, and are then taken as known. With `method="ccp"` the problem is the moments
        that are zero where EM comes to rest. Those and a mixture need a good `start`, such as a fit.
        """
        check_choice("method", "ccp" if method is None else method, estimation.METHODS)
        with jax.ensure_compile_time_eval():
            return last_stage(self._spec, start, fixed, method)

    @with_fit_options("devices")
    def fit(
        self,
        start: Estimates | Params | None = None,
        *,
        method: str | None = None,
        fixed: Mapping[str, Any] | None = None,
        optimizer: str | Optimizer | Sequence[str | Optimizer] | None = None,
        starts: int | None = None,
        **options: Any,
    ) -> Fit:
        """Fit every stage. The errors carry them all. Options not described here are those of `jm.mle`.

        Args:
            start: An earlier fit, or starting values for any of the parameters.
            method: For strategic choosers: `"ccp"`, by EM on conditional choice probabilities, whose errors are always
                robust; or `"exact"`, by backward induction, which is the default if the market is small enough.
            fixed: Values to hold, by a parameter's name or an entry's label, such as `{"cost": 0}`.
            cluster: One or two columns that are constant within choosers, or a label for each of `choosers`. A Series
                is matched by its index, which holds the choosers' labels or is that of the table.
            weights: Likewise one column, or a value for each.
            optimizer: For the last search. A mixture first comes near its optimum by EM or by secant steps.
            starts: For latent types. The default is three, or one with a `start`.
            checkpoint: For a mixture, it keeps the point that each finished search reached.

        Returns:
            A fit whose `params` has `"beta"`, and as the model needs them: `"shift"` (columns, types after the first)
            and `"type_share"`; `"scale"`; `"cost"`, `"strategic"` and `"stopping"`; and a dict for each earlier stage.
        """
        check_choice("method", "ccp" if method is None else method, estimation.METHODS)
        check_choice("cov", options["cov"], ("hessian", "opg", "robust"))
        sampled = [options.pop(name) for name in ("weights", "weight_kind", "cluster", "sample", "correction")]
        sample, seed = estimation.Sample.of(self._spec.lists, *sampled), options.pop("seed")
        return estimation.estimate(
            self._spec, start, fixed, method, starts, seed, sample, optimizer=optimizer, **options
        )

    def refit_options(self, fit: Fit, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Start each refit from the fit's estimates, with one search."""
        return {"start": fit, "starts": 1}

    def shares(self, params: Estimates | Params) -> dict[str, Array]:
        """The choosers' unweighted expected shares of each `"type"`, and the `"strategic"` share.

        `model.shares(fit)` gives the values, and `fit.derive(model.shares)` adds their standard errors.
        """
        logs = likelihood.for_each(likelihood.log_prior, self._spec.checked(params), self._spec.data)
        prior = jnp.exp(logs).mean(axis=0)
        return {"type": prior.sum(axis=(1, 2)), "strategic": prior[:, :, 1].sum()}

    def posterior(self, params: Estimates | Params) -> pd.DataFrame:
        """For each chooser, the probability of each type and of being strategic, given the list."""
        joint = np.asarray(likelihood.for_each(likelihood.log_joint, self._spec.checked(params), self._spec.data))
        chances = np.exp(joint - joint.max(axis=(1, 2, 3), keepdims=True)).sum(axis=2)
        chances /= chances.sum(axis=(1, 2), keepdims=True)
        types = {f"type {t + 1}": column for t, column in enumerate(chances.sum(axis=2).T)}
        return pd.DataFrame(types | {"strategic": chances[:, :, 1].sum(axis=1)}, self.choosers)

    def probabilities(self, params: Estimates | Params, table: Any = None) -> Array:
        """Return the probability that each row's option is its chooser's favourite, which a truthful list has first.

        Args:
            params: A fit, or its parameters.
            table: Other choosers or attributes, with the columns that utility reads. They need no ranks. The default
                is the fitted table, without any choosers who were dropped.
        """
        return Choosers.of(self._spec, table).by_row(self._spec.checked(params))

    def predict(self, fit: Estimates, table: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return the share of choosers whose favourite is each option, with standard errors and intervals.

        Every chooser counts once. An outside option has the last row, and `table` is as for `probabilities`.
        """
        check_fit(fit)
        self._spec.labels.aligned(fit)
        given = Choosers.of(self._spec, table)
        labels = pd.Index([*given.lists.options, *[exploded.OUTSIDE] * given.data.outside], name=self.options.name)
        shares = fit.derive(lambda params: given.probabilities(params).mean(axis=0)[: len(labels)])
        return shares.tidy(level).drop(columns=["z", "p_value"]).set_axis(labels)

    def marginal_effects(self, fit: Estimates, of: str = "acceptance", *, level: float = 0.95) -> pd.DataFrame:
        """Return the average marginal effect of each column of a formula, with standard errors and intervals.

        An amount's effect is a derivative. A dummy goes from zero to one, and a category from its first level to each
        other. The averages are not weighted.

        Args:
            fit: The model's.
            of: `"acceptance"`, for the chance of an offer, over the applications made; or `"strategic"`, for the
                chance that a chooser lists strategically.
            level: Of the intervals.
        """
        check_choice("of", of, ("acceptance", "strategic"))
        check_fit(fit)
        return (effects.on_acceptance if of == "acceptance" else effects.on_being_strategic)(self._spec, fit, level)

    def regress_option_effects(self, fit: Estimates, formula: str, *, level: float = 0.95) -> pd.DataFrame:
        """Explain the effects of `C(option)` by a formula of the options' characteristics, by least squares.

        With latent types the effects are the first type's. The standard errors are those of the estimated effects:
        they describe these options, and do not treat them as a sample of others.
        """
        check_fit(fit)
        return effects.regress_option_effects(self._spec, fit, formula, level)

    def mixed_logit(self, random: Mapping[str, str], **options: Any) -> Logit:
        """Return the same truthful lists as a `choice.Logit` whose coefficients differ among choosers.

        Each slot is a situation, and a chooser keeps the same coefficients in all. The coefficients have `names`, but
        the intercept is called `inside`, and any price is a column like the others.

        Args:
            random: A distribution for some of the coefficients, such as `{"distance": "normal"}`.
            options: Those of `choice.Logit`, such as `correlated`, `draws` and `seed`.
        """
        return exploded.as_logit(self._spec, random=random, **options)
