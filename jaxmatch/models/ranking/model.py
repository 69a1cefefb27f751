"""`RankedChoice`, the model of rank-ordered lists, which is built from a table with a row per chooser and option."""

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
    """A model of rank-ordered lists: the rank-ordered logit, with the extensions of De Groote and Rho (2024).

    Each slot of a list is a logit among the options not yet listed. A truthful (naive) chooser values an option at its
    utility, `x @ beta - price`. A strategic chooser pays a cost for each slot, and values an option at
    `q * utility + (1 - q) * the next slot's value`, where q is the probability that the option makes an offer.

    Args:
        table: A DataFrame or a path, with a row per chooser and available option, whether or not the option is listed.
        formula: The covariates of utility, such as `"C(option) + travel"`. A formula is run as Python code.
        chooser: The column that identifies the chooser.
        option: The column that identifies the option.
        rank: The column of ranks. It is 1 for the best option, and empty for an option that is not listed.
        slot: For attributes that change as a list grows, the column of the first slot in which each row holds,
            counted from 1.
        outside: Whether a list with slots to spare ends in an outside option of utility zero. It may also be a column
            that marks the choosers whose lists are known to end that way.
        slots: The longest list allowed. It is required with an outside option.
        types: The number of latent types, which are unobserved groups of choosers with their own coefficients.
        varying: A formula for the covariates whose coefficients differ by type. The default is `formula`.
        price: A column, or one term of a formula, whose coefficient is minus one. Utility is then in money, and the
            scale of the shocks is estimated.
        missing_prices: A `MissingPrices`, which says how to integrate out a column that some choosers lack.
        strategic: A formula for the log odds that a chooser is strategic, such as `"1"`; or True if all choosers are.
        acceptance: An `Acceptance`, to estimate the probability of an offer. If the probabilities are known, give
            their column, or a list with a column for each slot.
        stopping: For `method="ccp"`, a formula of choosers' traits to add to the logit that predicts where lists stop.
        missing: `"raise"`, or `"drop"` to leave out the choosers who lack a value in any of their rows.

    Examples:
        The odds of preferring b are 3 to 1, so its utility is log(3) above that of a.

        >>> from jaxmatch.models import ranking
        >>> table = pd.DataFrame({"chooser": [1, 1, 2, 2, 3, 3, 4, 4], "option": ["a", "b"] * 4})
        >>> table["rank"] = [2, 1, 2, 1, 2, 1, 1, 2]  # three of the four choosers prefer b
        >>> model = ranking.RankedChoice(table, "C(option)")
        >>> fit = model.fit()
        >>> print(fit.tidy()[["estimate", "std_error"]].round(3))
                              estimate  std_error
        parameter
        beta[C(option)[T.b]]     1.099      1.155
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
        """The choosers' sorted labels, in the order of the rows of `loglik`."""
        return self._spec.lists.choosers

    @property
    def options(self) -> pd.Index:
        """The options' sorted labels."""
        return self._spec.lists.options

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the covariates of utility, in the order of the coefficients `beta`."""
        return tuple(self._spec.utility["design"].names)

    @property
    def data(self) -> RankingData:
        """The model's arrays, to pass to `loglik` or `jm.estimate`. Their fields are private."""
        return replace(self._data, labels=self._spec.labels)

    @staticmethod
    def loglik(params: Estimates | Params, data: RankingData) -> Array:
        """Return the log-likelihood of each chooser's list. This is a pure JAX function, which `jm.mle` can maximise.

        Strategic choosers solve their problem exactly, unless `params` has the `"stopping"` coefficients of a fit by
        `method="ccp"`.

        Args:
            params: A fit, or a dict of parameters such as `fit.params`.
            data: The model's `data`.

        Returns:
            An array with an entry for each of `choosers`.

        Examples:
            >>> from jaxmatch.models import ranking
            >>> table = pd.DataFrame({"chooser": [1, 1, 2, 2, 3, 3, 4, 4], "option": ["a", "b"] * 4})
            >>> table["rank"] = [2, 1, 2, 1, 2, 1, 1, 2]  # three of the four choosers prefer b
            >>> model = ranking.RankedChoice(table, "C(option)")
            >>> logs = model.loglik({"beta": np.log([3.0])}, model.data)
            >>> np.exp(logs).round(2).tolist()
            [0.75, 0.75, 0.75, 0.25]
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
        """Fit only the stages that come before the lists: the models of offers and of missing prices.

        Args:
            cluster: One or two columns by which to cluster the standard errors, or a label for each of `choosers`.
            weights: A column of the choosers' weights, or a weight for each of `choosers`.
            weight_kind: `"frequency"`, the default, for weights that count identical choosers, or `"sampling"`.
            sample: A name for the sample. When fits are combined, those with different names are independent.
            correction: The small-sample correction of the covariance: `"none"`, `"clusters"` or `"full"`.

        Returns:
            A dict of fits. It has `"acceptance"` if the model has an `Acceptance`, `"prices"` if it has
            `MissingPrices`, and `"first_choice"` if those have a `first_choice` formula.

        Examples:
            >>> from jaxmatch.models import ranking
            >>> table, enrolled, truth = ranking.simulate(seed=0, families=600, nurseries=6)
            >>> offers = ranking.Acceptance("C(rank)", time="waited", horizon="weeks")
            >>> model = ranking.RankedChoice(table, "travel", acceptance=offers)
            >>> stages = model.first_stages()
            >>> list(stages), round(float(stages["acceptance"].params["shape"]), 2)
            (['acceptance'], 0.64)
        """
        sampled = estimation.Sample.of(self._spec.lists, weights, weight_kind, cluster, sample, correction)
        return estimation.first_stages(self._spec, sampled.options)

    def problem(
        self,
        start: Estimates | Params | None = None,
        *,
        method: str | None = None,
        fixed: Mapping[str, Any] | None = None,
    ) -> Likelihood | Moments:
        """Return the estimation of the lists' own parameters as a problem, for `jm.estimate` with `model.data`.

        Any earlier stages are fitted during this call, and are then taken as known. With latent types or strategic
        choosers the problem needs a good `start`, such as a fit.

        Args:
            start: An earlier fit, or starting values for any of the parameters.
            method: For strategic choosers, `"ccp"` or `"exact"`, as for `fit`.
            fixed: Values to hold, by a parameter's name or an entry's label, such as `{"cost": 0}`.

        Returns:
            A `jm.Likelihood`. With `method="ccp"`, the `jm.Moments` that are zero where the EM algorithm converges.

        Examples:
            >>> from jaxmatch.models import ranking
            >>> table = pd.DataFrame({"chooser": [1, 1, 2, 2, 3, 3, 4, 4], "option": ["a", "b"] * 4})
            >>> table["rank"] = [2, 1, 2, 1, 2, 1, 1, 2]  # three of the four choosers prefer b
            >>> model = ranking.RankedChoice(table, "C(option)")
            >>> result = jm.estimate(model.problem(), model.data)
            >>> round(float(result.params["beta"][0]), 3)  # log(3)
            1.099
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
        """Estimate the model: first any stages for offers and missing prices, and then the lists.

        The standard errors allow for the estimation error of every stage. `cluster` and `weights` describe choosers.
        Each may be a column that is constant within choosers, an array in the order of `choosers`, or a Series whose
        index holds the choosers' labels or is that of the table. With latent types, missing prices or strategic
        choosers, a `checkpoint` keeps the point that each finished search reached.

        Args:
            start: An earlier fit, or starting values for any of the parameters.
            method: How to value a strategic chooser's later slots. `"exact"` uses backward induction, and is the
                default if the market is small enough. `"ccp"` uses conditional choice probabilities within the EM
                algorithm, and its standard errors are always robust.
            fixed: Values to hold, by a parameter's name or an entry's label, such as `{"cost": 0}`.
            optimizer: The optimiser of the final search. A mixture is first brought near its optimum by EM or by secant
                steps.
            starts: The number of random starts for latent types. The default is three, or one if `start` is given.

        Returns:
            A `jm.Fit` whose `params` has `"beta"`, the coefficients of utility. Latent types add `"type_share"`, and
            `"shift"`, with a column for each later type's differences from the first. A price adds `"scale"`. Strategic
            choosers add `"cost"`, `"strategic"` for the log odds of being one, and under `"ccp"` also `"stopping"`.
            Each earlier stage adds a dict of its own.

        Examples:
            >>> from jaxmatch.models import ranking
            >>> table, enrolled, truth = ranking.simulate(seed=0, families=600, nurseries=6)
            >>> model = ranking.RankedChoice(table, "C(option) + travel", outside=True, slots=5)
            >>> fit = model.fit()
            >>> print(fit.tidy().loc[["beta[Intercept]", "beta[travel]"], ["estimate", "std_error"]].round(3))
                             estimate  std_error
            parameter
            beta[Intercept]     4.639      0.246
            beta[travel]       -0.297      0.013
        """
        check_choice("method", "ccp" if method is None else method, estimation.METHODS)
        check_choice("cov", options["cov"], ("hessian", "opg", "robust"))
        sampled = [options.pop(name) for name in ("weights", "weight_kind", "cluster", "sample", "correction")]
        sample, seed = estimation.Sample.of(self._spec.lists, *sampled), options.pop("seed")
        return estimation.estimate(
            self._spec, start, fixed, method, starts, seed, sample, optimizer=optimizer, **options
        )

    def refit_options(self, fit: Fit, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options with which `bootstrap` refits the model: one search, which starts from the estimates.

        Args:
            fit: The fit that is being bootstrapped.
            arguments: The arguments with which that fit was made. This model does not use them.

        Returns:
            Keyword arguments for `fit`, which replace the original ones.

        Examples:
            >>> from jaxmatch.models import ranking
            >>> table = pd.DataFrame({"chooser": [1, 1, 2, 2, 3, 3, 4, 4], "option": ["a", "b"] * 4})
            >>> table["rank"] = [2, 1, 2, 1, 2, 1, 1, 2]  # three of the four choosers prefer b
            >>> model = ranking.RankedChoice(table, "C(option)")
            >>> fit = model.fit()
            >>> options = model.refit_options(fit, {})
            >>> options["start"] is fit, options["starts"]
            (True, 1)
        """
        return {"start": fit, "starts": 1}

    def shares(self, params: Estimates | Params) -> dict[str, Array]:
        """Return the expected share of choosers who are of each latent type, and the share who are strategic.

        Every chooser counts once, whatever the weights. `fit.derive(model.shares)` adds standard errors.

        Args:
            params: A fit, or a dict of parameters such as `fit.params`.

        Returns:
            A dict in which `"type"` has a share for each type, and `"strategic"` is one number.

        Examples:
            At log odds of zero, half of the choosers are strategic.

            >>> from jaxmatch.models import ranking
            >>> table = pd.DataFrame({"chooser": [1, 1, 2, 2, 3, 3, 4, 4], "option": ["a", "b"] * 4})
            >>> table["rank"] = [2, 1, 2, 1, 2, 1, 1, 2]  # three of the four choosers prefer b
            >>> options = {"outside": True, "slots": 2, "strategic": "1", "acceptance": "chance"}
            >>> model = ranking.RankedChoice(table.assign(chance=0.8), "1", **options)
            >>> shares = model.shares({"beta": np.ones(1), "cost": 0.5, "strategic": np.zeros(1)})
            >>> round(float(shares["strategic"]), 2)
            0.5
        """
        logs = likelihood.for_each(likelihood.log_prior, self._spec.checked(params), self._spec.data)
        prior = jnp.exp(logs).mean(axis=0)
        return {"type": prior.sum(axis=(1, 2)), "strategic": prior[:, :, 1].sum()}

    def posterior(self, params: Estimates | Params) -> pd.DataFrame:
        """Return each chooser's probability of being of each latent type, and of being strategic, given the list.

        Args:
            params: A fit, or a dict of parameters such as `fit.params`.

        Returns:
            A table with a row per chooser, a column for each type, and the column `strategic`.

        Examples:
            Type 1 prefers b with probability 0.5, and type 2 with probability 0.75. A chooser who prefers b is
            therefore of type 2 with probability 0.75 / (0.5 + 0.75).

            >>> from jaxmatch.models import ranking
            >>> table = pd.DataFrame({"chooser": [1, 1, 2, 2, 3, 3, 4, 4], "option": ["a", "b"] * 4})
            >>> table["rank"] = [2, 1, 2, 1, 2, 1, 1, 2]  # three of the four choosers prefer b
            >>> model = ranking.RankedChoice(table, "C(option)", types=2)
            >>> params = {"beta": np.zeros(1), "shift": np.log([[3.0]]), "type_share": np.array([0.5, 0.5])}
            >>> model.posterior(params)["type 2"].round(2).tolist()
            [0.6, 0.6, 0.6, 0.33]
        """
        joint = np.asarray(likelihood.for_each(likelihood.log_joint, self._spec.checked(params), self._spec.data))
        chances = np.exp(joint - joint.max(axis=(1, 2, 3), keepdims=True)).sum(axis=2)
        chances /= chances.sum(axis=(1, 2), keepdims=True)
        types = {f"type {t + 1}": column for t, column in enumerate(chances.sum(axis=2).T)}
        return pd.DataFrame(types | {"strategic": chances[:, :, 1].sum(axis=1)}, self.choosers)

    def probabilities(self, params: Estimates | Params, table: Any = None) -> Array:
        """Return the probability that each row's option is its chooser's favourite, which a truthful list has first.

        Args:
            params: A fit, or a dict of parameters such as `fit.params`.
            table: A table with other choosers, attributes or choice sets. It needs the columns that utility reads, but
                no ranks. The default is the fitted table, without any choosers who were dropped.

        Returns:
            An array with a probability for each row of the table. With an outside option, a chooser's probabilities sum
            to less than one.

        Examples:
            >>> from jaxmatch.models import ranking
            >>> table = pd.DataFrame({"chooser": [1, 1, 2, 2, 3, 3, 4, 4], "option": ["a", "b"] * 4})
            >>> table["rank"] = [2, 1, 2, 1, 2, 1, 1, 2]  # three of the four choosers prefer b
            >>> model = ranking.RankedChoice(table, "C(option)")
            >>> fit = model.fit()
            >>> np.asarray(model.probabilities(fit))[:2].round(2).tolist()  # the first chooser's a and b
            [0.25, 0.75]
        """
        return Choosers.of(self._spec, table).by_row(self._spec.checked(params))

    def predict(self, fit: Estimates, table: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return the share of choosers whose favourite is each option, with standard errors and intervals.

        Every chooser counts once, whatever the weights.

        Args:
            fit: A fit of this model.
            table: A table with other choosers, attributes or choice sets. It needs the columns that utility reads, but
                no ranks. The default is the fitted table.
            level: The confidence level of the intervals.

        Returns:
            A table with a row per option. An outside option has the last row.

        Examples:
            >>> from jaxmatch.models import ranking
            >>> table = pd.DataFrame({"chooser": [1, 1, 2, 2, 3, 3, 4, 4], "option": ["a", "b"] * 4})
            >>> table["rank"] = [2, 1, 2, 1, 2, 1, 1, 2]  # three of the four choosers prefer b
            >>> model = ranking.RankedChoice(table, "C(option)")
            >>> fit = model.fit()
            >>> print(model.predict(fit)[["estimate", "std_error"]].round(3))
                    estimate  std_error
            option
            a           0.25      0.217
            b           0.75      0.217
        """
        check_fit(fit)
        self._spec.labels.aligned(fit)
        given = Choosers.of(self._spec, table)
        labels = pd.Index([*given.lists.options, *[exploded.OUTSIDE] * given.data.outside], name=self.options.name)
        shares = fit.derive(lambda params: given.probabilities(params).mean(axis=0)[: len(labels)])
        return shares.tidy(level).drop(columns=["z", "p_value"]).set_axis(labels)

    def marginal_effects(self, fit: Estimates, of: str = "acceptance", *, level: float = 0.95) -> pd.DataFrame:
        """Return average marginal effects on the chance of an offer, or on the chance that a chooser is strategic.

        A continuous covariate's effect is a derivative. A dummy goes from zero to one, and a category from its first
        level to each other level. The averages are not weighted.

        Args:
            fit: A fit of this model.
            of: `"acceptance"` for the chance of an offer, averaged over the applications made. `"strategic"` for the
                chance of listing strategically, averaged over choosers.
            level: The confidence level of the intervals.

        Returns:
            A table with a row for each change in a covariate, with its effect, standard error and interval.

        Examples:
            In the simulated city, an offer is much less likely from a nursery that the family did not rank first.

            >>> from jaxmatch.models import ranking
            >>> table, enrolled, truth = ranking.simulate(seed=0, families=600, nurseries=6)
            >>> offers = ranking.Acceptance("C(rank)", time="waited", horizon="weeks")
            >>> model = ranking.RankedChoice(table, "travel", acceptance=offers)
            >>> fit = model.fit()
            >>> print(model.marginal_effects(fit, "acceptance")[["estimate", "std_error"]].round(3))
                          estimate  std_error
            change
            rank: 2 vs 1    -0.344      0.028
            rank: 3 vs 1    -0.437      0.032
            rank: 4 vs 1    -0.465      0.038
            rank: 5 vs 1    -0.513      0.052
            weeks            0.006      0.000
        """
        check_choice("of", of, ("acceptance", "strategic"))
        check_fit(fit)
        return (effects.on_acceptance if of == "acceptance" else effects.on_being_strategic)(self._spec, fit, level)

    def regress_option_effects(self, fit: Estimates, formula: str, *, level: float = 0.95) -> pd.DataFrame:
        """Regress the estimated fixed effects of the options on the options' characteristics, by least squares.

        The model's formula must have `C(option)`. With latent types, the effects are those of the first type. The
        standard errors come from the error in the estimated effects alone, and do not treat the options as a sample of
        others.

        Args:
            fit: A fit of this model.
            formula: The characteristics, which must be constant within each option.
            level: The confidence level of the intervals.

        Returns:
            A table with a row per characteristic, with its coefficient, standard error and interval. Without an outside
            option the effects have no level, so the intercept is left out.

        Examples:
            Option b is open two hours longer than a, and is worth log(3) more, which is 0.549 an hour.

            >>> from jaxmatch.models import ranking
            >>> table = pd.DataFrame({"chooser": [1, 1, 2, 2, 3, 3, 4, 4], "option": ["a", "b"] * 4})
            >>> table["rank"] = [2, 1, 2, 1, 2, 1, 1, 2]  # three of the four choosers prefer b
            >>> model = ranking.RankedChoice(table.assign(hours=[8, 10] * 4), "C(option)")
            >>> model.regress_option_effects(model.fit(), "hours")["estimate"].round(3).to_dict()
            {'hours': 0.549}
        """
        check_fit(fit)
        return effects.regress_option_effects(self._spec, fit, formula, level)

    def mixed_logit(self, random: Mapping[str, str], **options: Any) -> Logit:
        """Return the same lists as a `choice.Logit` with random coefficients, which differ among choosers.

        The lists must be truthful, without latent types or missing prices. Each slot becomes one choice, and a chooser
        keeps the same coefficients in every slot. The coefficients keep their `names`, except that the intercept is
        called `inside`. Any price becomes a covariate with a coefficient of its own.

        Args:
            random: The distribution of each random coefficient, such as `{"distance": "normal"}`.
            options: Further options of `choice.Logit`, such as `correlated`, `draws` and `seed`.

        Returns:
            A `choice.Logit`, which is not yet fitted.

        Examples:
            >>> from jaxmatch.models import ranking
            >>> table, enrolled, truth = ranking.simulate(seed=0, families=600, nurseries=6)
            >>> model = ranking.RankedChoice(table, "C(option) + travel", outside=True, slots=5)
            >>> fit = model.mixed_logit({"travel": "normal"}, draws=128).fit()
            >>> fit.tidy().loc[["beta[travel]", "sd[travel]"], "estimate"].round(2).to_dict()
            {'beta[travel]': -0.31, 'sd[travel]': 0.04}
        """
        return exploded.as_logit(self._spec, random=random, **options)
