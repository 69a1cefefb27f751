"""What the logit and the probit share: fitting, and predictions from choice probabilities."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError, listing, suggestion, warn
from jaxmatch.frames import covariates
from jaxmatch.frames.alignment import Labelled
from jaxmatch.frames.checks import numbers, plain_label, refuse_rows
from jaxmatch.frames.files import as_table
from jaxmatch.frames.identifiers import label_index, locate
from jaxmatch.frames.responses import response
from jaxmatch.inference import (
    Estimates,
    Fit,
    Likelihood,
    Model,
    NeweyWest,
    ParameterLabels,
    align_params,
    changed_start,
    check_fit,
    fit_behind,
    fit_problem,
    with_fit_options,
)
from jaxmatch.limits import MOST_STARTS, check_entries, check_size
from jaxmatch.models.choice.data import Situations, position_in
from jaxmatch.models.choice.kernels.tastes import Params, Tastes
from jaxmatch.models.choice.starts import MANY_SITUATIONS, after_few_draws, away_from_zero, other_classes, values_of

_CLASS_STARTS = 10


class Description(NamedTuple):
    title: str
    specification: dict[str, str]  # the model's options that the parameters' labels do not show
    facts: dict[str, str]  # for the summary's heading, and the foot of a comparison table
    remarks: list[str]


class ChoiceModel(Model):
    """The methods that `Logit` and `Probit` share: fitting, and predictions from choice probabilities.

    A method whose argument is named `params` takes a fit, as in `model.shares(fit)`, and checks that the fit belongs to
    this model. The method also takes a dict of parameters and is then a pure JAX function, so that
    `fit.derive(model.shares)` adds standard errors.
    """

    _data: Any = eqx.field(repr=False)
    _situations: Situations = eqx.field(static=True, repr=False)
    _covariates: covariates.Covariates = eqx.field(static=True, repr=False)
    _used: tuple[str, ...] = eqx.field(static=True, repr=False)  # the columns that the formulas read
    _seed: int = eqx.field(static=True, repr=False)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.situations):,} situations, options {listing(self.options)})"

    @property
    def names(self) -> list[str]:
        """The names of the formula's columns that are identified, in the order of the coefficients `beta`."""
        return self._covariates.names

    @property
    def options(self) -> pd.Index:
        """The options' labels, sorted."""
        return self._situations.options

    @property
    def situations(self) -> pd.Index:
        """The situations' labels, sorted."""
        return self._situations.labels

    @property
    def people(self) -> pd.Index:
        """The people's labels, sorted. Without a column of people, each situation is a person."""
        return self._situations.people

    @property
    def table(self) -> pd.DataFrame:
        """A copy of the table of choices, without any situations that were dropped for missing values."""
        return self._situations.listed.copy()

    @property
    def data(self) -> Any:
        """The table as arrays, to pass to `loglik` or `jm.estimate`. The fields of this object are private."""
        return replace(self._data, labels=ParameterLabels.of(self._like()))

    @staticmethod
    @abstractmethod
    def loglik(params: Params | Estimates, data: Any) -> Array:
        """Return each observation's log-likelihood, for `jm.mle` with `model.data`."""

    @abstractmethod
    def _like(self) -> Labelled:
        """Return zeros that have the parameters' shapes and labels."""

    @abstractmethod
    def _default_problem(self) -> tuple[Any, dict[str, Any]]:
        """Return the log-likelihood function, and starting values under their constraints."""

    @abstractmethod
    def _description(self) -> Description:
        """Return the title, specification and remarks that a fit of this model records."""

    @abstractmethod
    def _probabilities(self, params: Params, x: Array, given: Situations) -> Array:
        """Return (situations, J) choice probabilities from the attributes `x`, with shape (situations, J, K)."""

    @property
    def _tastes(self) -> Tastes:
        return Tastes((None,) * len(self.names))

    @property
    def _tastes_vary(self) -> bool:
        """Whether the rows of the likelihood are people, and not situations."""
        return False

    @property
    def _default_cov(self) -> str:
        return "hessian"

    def _checked(self, fit: Fit) -> Fit:
        """Check a new fit for problems that are particular to this model, and return the fit with any remarks."""
        return fit

    def problem(self, start: Any = None, *, fixed: Mapping[str, Any] | None = None) -> Likelihood:
        """Return the likelihood with its starting values, for estimation inside `jax.jit` or `jax.vmap`.

        Args:
            start: Starting values for any of the parameters, or an earlier fit. The default comes from a rough
                conditional logit.
            fixed: Values to hold, by a parameter's name or an entry's label, such as `{"sd[time]": 0}`.

        Returns:
            A `jm.Likelihood`, to pass to `jm.estimate` with `model.data`.

        Examples:
            >>> from jaxmatch.models import choice
            >>> trips = pd.DataFrame({"chosen": ["bus", "bus", "car"], "price_bus": 1.0, "price_car": 2.0})
            >>> model = choice.Logit(choice.from_wide(trips), "price")
            >>> result = jm.estimate(model.problem(), model.data)
            >>> round(float(result.params["beta"][0]), 3)  # -log(2), since the bus is chosen twice as often
            -0.693
        """
        return self._problem(*self._default_problem(), start, fixed)

    def _problem(
        self, function: Any, default: dict[str, Any], start: Any, fixed: Any, moves: bool = True
    ) -> Likelihood:
        """Build the likelihood. If `moves`, the search will take steps, so a spread must not start near zero."""
        has_classes = "membership" in default
        is_costly = self._data.draws is not None or (len(self.situations) >= MANY_SITUATIONS and not has_classes)
        if start is not None and moves:
            start = away_from_zero(self._completed(start, default), values_of(default))
        return Likelihood(
            function,
            changed_start(default, start, fixed),
            optimizer="secant" if is_costly else "trust_region",
            smoothness="smooth",
            cheap_scores=not has_classes,
        )

    def _completed(self, start: Any, default: dict[str, Any]) -> dict[str, np.ndarray]:
        """Return starting values for all the parameters, from a fit or a dict that may have only some."""
        shapes = {name: value.shape for name, value in values_of(default).items()}
        is_plain = isinstance(start, dict) and all(
            isinstance(x, np.ndarray) and x.dtype == float for x in start.values()
        )
        is_whole = is_plain and {name: x.shape for name, x in start.items()} == shapes
        given = start if is_whole else Likelihood(self.loglik, changed_start(default, start)).start
        return {name: np.asarray(given[name]) for name in default}

    @with_fit_options("devices")
    def fit(
        self,
        start: Any = None,
        *,
        fixed: Mapping[str, Any] | None = None,
        cov: str | NeweyWest | None = None,
        optimizer: Any = None,
        starts: Any = None,
        **options: Any,
    ) -> Fit:
        """Estimate the parameters by maximum likelihood, or by maximum simulated likelihood.

        With random coefficients or latent classes, each person is one observation. Otherwise each situation is one.
        The options `weights` and `cluster` name columns that have one value for each observation. An array of weights
        or clusters follows the sorted order of `model.people` or `model.situations`.

        Args:
            start: Starting values for any of the parameters, or an earlier fit. The default comes from a rough
                conditional logit. A standard deviation that starts near zero is first moved away from zero.
            fixed: Values to hold, by a parameter's name or an entry's label, such as `{"sd[time]": 0}`.
            cov: How to estimate the covariance: `"hessian"`, `"opg"` (the outer product of the scores) or `"robust"`
                (the sandwich). The default is `"hessian"`, or `"robust"` for a probit with `method="kernel"`. If the
                observations are situations and the model has a column of people, the default clusters by person.
            optimizer: The search algorithm. The default is `"secant"` for a simulated likelihood or a large sample, and
                otherwise `"trust_region"`.
            starts: How many starting points to try, or a list of further starting values. The default is ten for latent
                classes, whose likelihood has several peaks, and otherwise one.

        Returns:
            A `jm.Fit`. If the likelihood is simulated, the summary shows beside each standard error how much the
            estimate would vary with other draws.

        Examples:
            >>> from jaxmatch.models import choice
            >>> trips = pd.DataFrame({"chosen": ["bus", "bus", "car"], "price_bus": 1.0, "price_car": 2.0})
            >>> model = choice.Logit(choice.from_wide(trips), "price")
            >>> fit = model.fit()
            >>> round(float(fit.params["beta"][0]), 3)  # -log(2), since the bus is chosen twice as often
            -0.693
        """
        given, data = self._situations, self._data
        if cov is None and options["cluster"] is None and not self._tastes_vary:
            options["cluster"] = given.names.person
        rows = given.sampled(self._tastes_vary, *map(options.pop, ("weights", "weight_kind", "cluster", "sample")))
        function, default = self._default_problem()
        problem = self._problem(function, default, start, fixed, moves=options["max_steps"] != 0)
        if start is None and options["max_steps"] != 0 and (nearer := after_few_draws(problem, data, rows)):
            problem = self._problem(function, default, nearer, fixed)
        if isinstance(starts, list | tuple):
            starts = [self._completed(other, default) for other in starts]
        elif "membership" in default:
            check_size("starts", count := _CLASS_STARTS if starts is None else starts, MOST_STARTS)
            starts = other_classes(values_of(default), count - 1, options["seed"]) or 1
        if data.draws is not None and data.draws.shape[2] > 1:
            options["fresh_draws"] = replace(data, draws=data.draws.fresh())
        options |= {
            "cov": cov or self._default_cov,
            "optimizer": optimizer,
            "starts": 1 if starts is None else starts,
            "missing": "allow",
        }
        fit = self._checked(fit_problem(problem, data, weights=rows, **options))
        title, specification, facts, remarks = self._description()
        remarks += [f"Dropped {given.dropped:,} situations with missing values."] * bool(given.dropped)
        if fit.converged and (bounded := fit.diagnostics.at_bound):
            remarks.append(
                f"Predictions that depend on {listing(bounded)} have no standard errors. To get them, leave that out "
                "of the model, or hold it with fixed=."
            )
        specification["coding"] = self._covariates.coding
        return fit.with_remarks(*remarks).with_description(title, specification=specification, facts=facts)

    def _params(self, params: Params | Estimates) -> Params:
        """Return parameters in the model's order, after checking that those of a fit mean what this model's do."""
        fit, like, own = fit_behind(params), self._like(), self._description().specification
        theirs = getattr(fit, "specification", {})
        for name in (name for name in own if theirs.get(name, own[name]) != own[name]):
            raise InputError(f"The fit has {name} {theirs[name]!r}, but this model {own[name]!r}. Use the fit's model.")
        found = align_params(params, like)
        if fit is not params:
            check_fit(fit, like)
        if theirs.get("coding", self._covariates.coding) != self._covariates.coding:
            warn(
                "The fit's formula took other means or scales from its table than this model's did. To predict "
                "on other data, pass them as `table` to the model that was fitted."
            )
        return {name: jnp.asarray(found[name], dtype=float) for name in like}

    def _given(self, table: Any) -> tuple[Situations, np.ndarray]:
        """Return a table's situations and its matrix of attributes. If `table` is None, return those fitted."""
        if table is None:
            return self._situations, self._covariates.matrix
        names = self._situations.names._replace(chosen=None)
        table = as_table(table, *names, *self._used)
        given = Situations.of(table, names if names.person in table else names._replace(person=None), (), "raise")
        new, known = given.options[locate(self.options, given.options) < 0], {plain_label(str(x)) for x in self.options}
        if alike := [label for label in new if plain_label(str(label)) in known]:
            warn(f"The options {listing(map(repr, alike))} count as new, since the model writes them another way.")
        return given, next(self._covariates.on([given.table]))

    def _options_in(self, given: Situations) -> tuple[np.ndarray, pd.Index]:
        """Return the position of each row's option, and the labels: the model's options followed by any new ones."""
        at = locate(self.options, given.options)
        labels = label_index([*self.options, *given.options[at < 0]], self.options.name)
        at[at < 0] = np.arange(len(self.options), len(labels))
        return at[given.option], labels

    def _shares(self, params: Params, matrix: Any, given: Situations, weights: np.ndarray) -> Array:
        option, labels = self._options_in(given)
        weighted = weights[:, None] * self._probabilities(params, matrix[given.rows], given)
        return jnp.zeros(len(labels)).at[option[given.rows]].add(weighted)

    def _weights(self, params: Any, given: Situations, column: str | None) -> np.ndarray:
        """Return the situations' weights, which sum to one."""
        if column is None:
            if isinstance(params, Fit) and params.rows.weights is not None and given is self._situations:
                warn("The fit is weighted, but this mean counts every situation once. Name its column in weights=.")
            return np.full(len(given.labels), 1 / len(given.labels))
        own = given.one_row_each([column], by_person=False)
        weights = numbers(own, column)
        refuse_rows(own, (weights < 0) | (not weights.any()), f"The weight {column!r} is not positive", "Correct it.")
        return weights / weights.sum()

    def probabilities(self, params: Params | Estimates, table: Any = None) -> Array:
        """Return the probability that the option in each row of a table is chosen.

        With random coefficients or latent classes, the probability is an average over the population's tastes. It does
        not use the person's own choices.

        Args:
            params: A fit of this model, or a dict of parameters such as `fit.params`.
            table: Situations to predict, with the columns of the fitted table. They need no choices. The default is
                the fitted table, `model.table`.

        Returns:
            One probability for each row of the table. An option that is not available has probability zero.

        Examples:
            >>> from jaxmatch.models import choice
            >>> trips = pd.DataFrame({"chosen": ["bus", "bus", "car"], "price_bus": 1.0, "price_car": 2.0})
            >>> model = choice.Logit(choice.from_wide(trips), "price")
            >>> fit = model.fit()
            >>> print(model.probabilities(fit).round(3))  # the bus and the car in each of three trips
            [0.667 0.333 0.667 0.333 0.667 0.333]
        """
        given, matrix = self._given(table)
        found = self._probabilities(self._params(params), matrix[given.rows], given)
        return jnp.zeros(len(given.listed)).at[np.flatnonzero(given.is_available)[given.rows]].add(found)

    def shares(self, params: Params | Estimates, table: Any = None, *, weights: str | None = None) -> Array:
        """Return each option's predicted share, which is its choice probability averaged over situations.

        Args:
            params: A fit of this model, or a dict of parameters such as `fit.params`.
            table: Situations to predict, with the columns of the fitted table. They need no choices. The default is
                the fitted table.
            weights: The name of a column of weights for the situations. By default each situation counts once.

        Returns:
            The shares, in the order of `model.options`. Any new options in `table` follow, sorted.

        Examples:
            >>> from jaxmatch.models import choice
            >>> trips = pd.DataFrame({"chosen": ["bus", "bus", "car"], "price_bus": 1.0, "price_car": 2.0})
            >>> model = choice.Logit(choice.from_wide(trips), "price")
            >>> fit = model.fit()
            >>> print(model.shares(fit).round(3))  # the bus and the car
            [0.667 0.333]
            >>> print(model.shares(fit, model.table.assign(price=1.0)).round(3))  # at equal prices
            [0.5 0.5]
        """
        given, matrix = self._given(table)
        return self._shares(self._params(params), matrix, given, self._weights(params, given, weights))

    def predict(
        self, fit: Estimates, table: Any = None, *, weights: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return a table of the options' predicted shares, with standard errors and confidence intervals.

        Args:
            fit: A fit of this model.
            table: Situations to predict, with the columns of the fitted table. They need no choices. The default is
                the fitted table.
            weights: The name of a column of weights for the situations. By default each situation counts once.
            level: The confidence level of the intervals.

        Returns:
            A table with a row for each option, and the columns `estimate`, `std_error`, `ci_low` and `ci_high`. The
            standard errors come from the delta method, and treat the attributes in the table as fixed.

        Examples:
            >>> from jaxmatch.models import choice
            >>> trips = pd.DataFrame({"chosen": ["bus", "bus", "car"], "price_bus": 1.0, "price_car": 2.0})
            >>> model = choice.Logit(choice.from_wide(trips), "price")
            >>> fit = model.fit()
            >>> model.predict(fit, level=0.5).round(3)
                    estimate  std_error  ci_low  ci_high
            option
            bus        0.667      0.272   0.483    0.850
            car        0.333      0.272   0.150    0.517
        """
        check_fit(fit)
        given, matrix = self._given(table)
        own = self._weights(fit, given, weights)
        shares = fit.derive(lambda params: self._shares(self._params(params), matrix, given, own))
        return shares.tidy(level).drop(columns=["z", "p_value"]).set_axis(self._options_in(given)[1])

    def _shares_after(self, params: Any, column: str, table: Any, weights: str | None, relative: bool) -> Any:
        """Return the shares as a function of the parameters and of each option's change in `column`, and no change.

        The change is a proportion of the column's value if `relative`, and otherwise an amount.
        """
        given, fitted = self._given(table)[0], self._situations.table
        if column not in self._used:
            raise InputError(f"The formula does not read a column {column!r}.{suggestion(column, self._used)}")
        design = response(self._covariates.design, fitted, column, None if table is None else given.table)
        values, own = numbers(given.table, column), self._weights(params, given, weights)
        option, labels = self._options_in(given)
        check_entries({"rows": len(values), "columns": len(self.names), "options": len(labels)}, "Use fewer rows.")

        def shares(params: Params, change: Array) -> Array:
            matrix = design(values + change[option] * (values if relative else 1.0))
            return self._shares(self._params(params), matrix[:, np.array(self._covariates.kept)], given, own)

        return shares, jnp.zeros(len(labels))

    def marginal_effects(
        self, params: Params | Estimates, column: str, table: Any = None, *, weights: str | None = None
    ) -> Array:
        """Return the derivative of each option's share with respect to each option's value of one attribute.

        Args:
            params: A fit of this model, or a dict of parameters such as `fit.params`.
            column: The attribute, as a column of the table. The derivative follows the column through the formula, as
                in `log(price)` or `income:price`.
            table: Situations to predict, with the columns of the fitted table. They need no choices. The default is
                the fitted table.
            weights: The name of a column of weights for the situations. By default each situation counts once.

        Returns:
            A square matrix in the order of `model.options`. Entry [i, j] is the change in option i's share per unit of
            option j's attribute. A trait of the person, such as income, changes for all options at once, so sum each
            row to get its effect.

        Examples:
            >>> from jaxmatch.models import choice
            >>> trips = pd.DataFrame({"chosen": ["bus", "bus", "car"], "price_bus": 1.0, "price_car": 2.0})
            >>> model = choice.Logit(choice.from_wide(trips), "price")
            >>> fit = model.fit()
            >>> print(model.marginal_effects(fit, "price").round(3))  # the diagonal is beta * share * (1 - share)
            [[-0.154  0.154]
             [ 0.154 -0.154]]
        """
        shares, unchanged = self._shares_after(params, column, table, weights, relative=False)
        return jax.jacfwd(shares, 1)(self._params(params), unchanged)

    def elasticities(
        self, params: Params | Estimates, column: str, table: Any = None, *, weights: str | None = None
    ) -> Array:
        """Return the elasticity of each option's share with respect to each option's value of one attribute.

        Args:
            params: A fit of this model, or a dict of parameters such as `fit.params`.
            column: The attribute, as a column of the table. The elasticity follows the column through the formula, as
                in `log(price)` or `income:price`.
            table: Situations to predict, with the columns of the fitted table. They need no choices. The default is
                the fitted table.
            weights: The name of a column of weights for the situations. By default each situation counts once.

        Returns:
            A square matrix in the order of `model.options`. Entry [i, j] is the percentage change in option i's share
            when option j's attribute rises by 1% in every situation.

        Examples:
            >>> from jaxmatch.models import choice
            >>> trips = pd.DataFrame({"chosen": ["bus", "bus", "car"], "price_bus": 1.0, "price_car": 2.0})
            >>> model = choice.Logit(choice.from_wide(trips), "price")
            >>> fit = model.fit()
            >>> print(model.elasticities(fit, "price").round(3))  # the diagonal is beta * price * (1 - share)
            [[-0.231  0.462]
             [ 0.462 -0.924]]
        """
        shares, unchanged = self._shares_after(params, column, table, weights, relative=True)
        return jax.jacfwd(lambda change: jnp.log(shares(self._params(params), change)))(unchanged)

    def _price(self, price: str | None, needs_inverse: bool) -> int:
        """Return the position of the coefficient that turns utility into money."""
        tastes = self._tastes
        if tastes.price is not None and price not in (None, self.names[tastes.price]):
            raise InputError(f"This model is estimated in units of {self.names[tastes.price]}. Leave out the price.")
        if tastes.price is None and price is None:
            raise InputError(f"Name the price, which is one of {listing(self.names, 20)}.")
        at = position_in(self.names, price, "price") if tastes.price is None else tastes.price
        if tastes.distributions[at] == "normal" and (needs_inverse or tastes.price is None):
            raise InputError(
                f"The coefficient of {self.names[at]} is normal, so it can be near zero, and amounts of money have no "
                'mean. Make it "lognormal", or the same for everyone.'
            )
        if self.names[at] not in self._used:
            warn(f"Amounts of money are in units of {self.names[at]}, which is not the price column itself.")
        terms = self._covariates.reading(self._covariates.read_by(at, self._situations.table), self._situations.table)
        if others := [name for k, name in enumerate(self.names) if terms[k] and k != at]:
            warn(f"Money is measured by the coefficient of {self.names[at]} alone, which ignores {listing(others)}.")
        return at

    def willingness_to_pay(self, params: Params | Estimates, price: str | None = None) -> Array:
        """Return what people would pay for one more unit of each attribute: `-beta / beta[price]`.

        With random coefficients, the result is the mean of that ratio over people. A normal price coefficient is
        refused, because the ratio then has no mean, unless the model is in willingness-to-pay space.

        Args:
            params: A fit of this model, or a dict of parameters such as `fit.params`.
            price: The name of the price among `model.names`. Leave it out for a model in willingness-to-pay space.

        Returns:
            An amount of money for each of `model.names` except the price. With latent classes, the array has a column
            for each class.

        Examples:
            >>> from jaxmatch.models import choice
            >>> table, truth = choice.simulate(seed=0, kind="logit", people=5)
            >>> model = choice.Logit(table, "price + time + comfort")
            >>> print(model.willingness_to_pay({"beta": np.array([-2.0, -1.0, 3.0])}, "price"))  # time and comfort
            [-0.5  1.5]
        """
        at = self._price(price, needs_inverse=False)
        return jnp.delete(self._tastes.mean_willingness_to_pay(self._params(params), at), at, axis=0)
