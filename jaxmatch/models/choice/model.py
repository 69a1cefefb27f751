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
    specification: dict[str, str]  # the choices that a fit's labels do not show
    facts: dict[str, str]  # for the summary's heading, and the foot of a comparison table
    remarks: list[str]


class ChoiceModel(Model):
    """The base of `Logit` and `Probit`.

    A method that takes `params` takes a fit, as in `model.shares(fit)`, and checks that it is a fit of this model.
    Given a dict of parameters it is a pure JAX function of them, so `fit.derive(model.shares)` adds standard errors.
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
        """The formula's columns that are identified, in the order of `beta`."""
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
        """The table without any situations that were dropped for missing values."""
        return self._situations.listed.copy()

    @property
    def data(self) -> Any:
        """The arrays that `loglik` takes. Their fields are private."""
        return replace(self._data, labels=ParameterLabels.of(self._like()))

    @staticmethod
    @abstractmethod
    def loglik(params: Params | Estimates, data: Any) -> Array:
        """Return each observation's log-likelihood, for `jm.mle` with `model.data`."""

    @abstractmethod
    def _like(self) -> Labelled:
        """Return values with the parameters' labels."""

    @abstractmethod
    def _default_problem(self) -> tuple[Any, dict[str, Any]]:
        """Return the log-likelihood function, and starting values under their constraints."""

    @abstractmethod
    def _description(self) -> Description:
        """Return what a fit says about this model."""

    @abstractmethod
    def _probabilities(self, params: Params, x: Array, given: Situations) -> Array:
        """Return the probability of the option in each place, from attributes with shape (situations, J, K)."""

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
        """Return a new fit with any warnings that are the model's own."""
        return fit

    def problem(self, start: Any = None, *, fixed: Mapping[str, Any] | None = None) -> Likelihood:
        """Return the likelihood, for `jm.estimate` with `model.data`. The arguments are those of `fit`."""
        return self._problem(*self._default_problem(), start, fixed)

    def _problem(
        self, function: Any, default: dict[str, Any], start: Any, fixed: Any, moves: bool = True
    ) -> Likelihood:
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
        """Maximise the likelihood, or the simulated likelihood. Options not described here are those of `jm.mle`.

        The observations are people if tastes vary among them, and otherwise situations. `weights` and `cluster` name
        columns that have one value for each observation. An array of them is in the order of `people` or of
        `situations`, which are sorted.

        Args:
            start: Starting values for any of the parameters, or an earlier fit. The default is a conditional logit.
                A spread that starts near zero is first moved away from it.
            fixed: Values to hold, by a parameter's name or an entry's label, such as `{"sd[time]": 0}`.
            cov: `"hessian"`, `"opg"` or `"robust"`. By default, errors come from the Hessian, or for the probit's
                kernel from the sandwich. They are clustered by person if the observations are situations and the model
                has a column of people.
            optimizer: The default is `"secant"` for a simulated likelihood or a large sample, and otherwise
                `"trust_region"`.
            starts: How many starts to try, or a list of further ones. The default is ten for latent classes, whose
                likelihood has several peaks, and otherwise one.

        Returns:
            A `jm.Fit`. If it was simulated, its summary has the simulation noise beside each standard error.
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
        """Return the situations of a table, or else those that were fitted, and their rows' attributes."""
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
        """Return each row's option, among the model's options followed by any new ones, and those labels."""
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
        """Return the probability that each row's option is chosen. It is zero for an option that is not available.

        Args:
            params: A fit, or its parameters.
            table: Other situations, with the columns of the fitted table. They need no choices. The default is
                `model.table`.
        """
        given, matrix = self._given(table)
        found = self._probabilities(self._params(params), matrix[given.rows], given)
        return jnp.zeros(len(given.listed)).at[np.flatnonzero(given.is_available)[given.rows]].add(found)

    def shares(self, params: Params | Estimates, table: Any = None, *, weights: str | None = None) -> Array:
        """Return each option's mean probability, in the order of `options`. Any new options follow, sorted.

        Args:
            params: A fit, or its parameters.
            table: Other situations, as for `probabilities`.
            weights: A column of weights for the situations. By default each counts once.
        """
        given, matrix = self._given(table)
        return self._shares(self._params(params), matrix, given, self._weights(params, given, weights))

    def predict(
        self, fit: Estimates, table: Any = None, *, weights: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return a table of `shares` by option, with standard errors and intervals."""
        check_fit(fit)
        given, matrix = self._given(table)
        own = self._weights(fit, given, weights)
        shares = fit.derive(lambda params: self._shares(self._params(params), matrix, given, own))
        return shares.tidy(level).drop(columns=["z", "p_value"]).set_axis(self._options_in(given)[1])

    def _shares_after(self, params: Any, column: str, table: Any, weights: str | None, relative: bool) -> Any:
        """Return the shares as a function of the parameters, and of a change in one column for each option."""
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
        """Return the derivatives of `shares` in a column. Entry [i, j] is that of option i's share in option j's value.

        For a trait of the person, such as income, which changes for all options at once, sum each row. The other
        arguments are those of `shares`.
        """
        shares, unchanged = self._shares_after(params, column, table, weights, relative=False)
        return jax.jacfwd(shares, 1)(self._params(params), unchanged)

    def elasticities(
        self, params: Params | Estimates, column: str, table: Any = None, *, weights: str | None = None
    ) -> Array:
        """Return elasticities of `shares`. Entry [i, j] is option i's response to a 1% rise in option j's column.

        The column rises by that proportion in every situation. The arguments are those of `marginal_effects`.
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
        """Return what people would pay for one more unit of each other column: `-beta / beta[price]`.

        With random coefficients it is the mean of that ratio over people. With latent classes it has a column for each.

        Args:
            params: A fit, or its parameters.
            price: The price's name among `names`. A model in willingness-to-pay space knows it already.
        """
        at = self._price(price, needs_inverse=False)
        return jnp.delete(self._tastes.mean_willingness_to_pay(self._params(params), at), at, axis=0)
