"""The multinomial probit."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from typing import Any

import jax
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError, check_choice, listing
from jaxmatch.frames.alignment import Labelled
from jaxmatch.frames.identifiers import find_label
from jaxmatch.inference import Draws, Estimates, Fit, params_of
from jaxmatch.limits import MOST_DRAWS, check_size
from jaxmatch.models.choice import starts
from jaxmatch.models.choice.data import Columns, Situations, read_choices
from jaxmatch.models.choice.kernels import probit
from jaxmatch.models.choice.kernels.probit import ProbitData, ProbitSets
from jaxmatch.models.choice.kernels.tastes import Params
from jaxmatch.models.choice.model import ChoiceModel, Description

_MOST_SMOOTHING = 0.55  # here the variance that smoothing adds is nearly the whole normalised variance of one
_MOST_OPTIONS = 50  # the errors' covariance then has 1,225 distinct entries


class Probit(ChoiceModel):
    """The multinomial probit, in which the options' errors are jointly normal and may be correlated.

    In each situation a person picks the option with the highest utility, `x[j] @ beta + error[j]`, where `x[j]` holds
    the attributes of option j. Only differences in utility are identified, and only up to scale. A fit's `params`
    therefore holds `"beta"`, in the order of `model.names`, and `"covariance"`, the covariance of each other option's
    error minus the base option's error. The first variance is held at one. The source is Train (2009), chapter 5.

    Args:
        table: A DataFrame or a path, with a row for each situation and option. Choice sets may differ in size.
        formula: The attributes in utility. The intercept is dropped, and `C(option)` gives a constant for each option
            but the first. A formula is run as Python code.
        situation: The column that says which choice a row belongs to.
        option: The column of the options' labels.
        chosen: The column that marks the chosen option, by 1 and 0, true and false, or yes and no.
        person: The column that says who chose. Standard errors are then clustered by person.
        method: How to simulate the choice probabilities. `"ghk"`, the Geweke-Hajivassiliou-Keane simulator, is
            unbiased. `"kernel"` draws the errors and replaces the choice of the best option by a sharp logit.
        smoothing: The scale of that logit, in standard deviations of the first difference of errors. Less smoothing has
            less bias, and needs more draws. The variance that smoothing adds is taken out of the drawn errors.
        base: The option whose error is subtracted from the other options' errors. The default is the first option.
        draws: How many draws (scrambled Sobol points) simulate each situation.
        seed: The seed of the draws.
        available: A column that marks the options that could be chosen, if the table has rows for others too.
        missing: What to do about a missing attribute or choice: `"raise"` an error, or `"drop"` the whole situation.

    Examples:
        >>> from jaxmatch.models import choice
        >>> trips = pd.DataFrame({"chosen": ["bus", "bus", "car"], "price_bus": 1.0, "price_car": 2.0})
        >>> model = choice.Probit(choice.from_wide(trips), "price")
        >>> params = {"beta": np.array([-1.0]), "covariance": np.eye(1)}
        >>> print(model.shares(params).round(3))  # the normal distribution function at 1 and at -1
        [0.841 0.159]
    """

    def __init__(
        self,
        table: Any,
        formula: str,
        situation: str = "situation",
        option: str = "option",
        chosen: str = "chosen",
        person: str | None = None,
        *,
        method: str = "ghk",
        smoothing: float = 0.2,
        base: Any = None,
        draws: int = 1000,
        seed: int = 0,
        available: str | None = None,
        missing: str = "raise",
    ) -> None:
        check_choice("method", method, ("ghk", "kernel"))
        check_size("draws", draws, MOST_DRAWS)
        if not (isinstance(smoothing, Real) and 0 < smoothing <= _MOST_SMOOTHING):
            raise InputError(f"smoothing must be above zero and at most {_MOST_SMOOTHING}, not {smoothing!r}.")
        names = Columns(situation, option, chosen, person, available)
        given, self._covariates, self._used = read_choices(table, names, [formula], missing)
        self._situations, self._seed = given, seed
        check_size("The number of a probit's options", len(given.options), _MOST_OPTIONS)
        if (at := 0 if base is None else find_label(given.options, base)) < 0:
            raise InputError(f"base is {base!r}, but the options are {listing(map(repr, given.options.tolist()), 20)}.")
        x, kernel = given.differences(self._covariates.matrix), float(smoothing) if method == "kernel" else None
        sets = ProbitSets(x, given.present, given.option[given.rows], given.chosen)
        count = 1 if method == "ghk" and len(given.options) == 2 else draws  # a binary probit needs no simulation
        self._data = jax.device_put(
            ProbitData(sets, _draws(given, len(given.options), kernel, count, seed), at, kernel)
        )

    @staticmethod
    def loglik(params: Params | Estimates, data: ProbitData) -> Array:
        """Return each situation's simulated log-likelihood, as a pure JAX function of the parameters.

        Args:
            params: A fit of this model, or a dict of parameters such as `fit.params`.
            data: The model's arrays, `model.data`.

        Returns:
            The log of the simulated probability of each situation's choice.

        Examples:
            >>> from jaxmatch.models import choice
            >>> trips = pd.DataFrame({"chosen": ["bus", "bus", "car"], "price_bus": 1.0, "price_car": 2.0})
            >>> model = choice.Probit(choice.from_wide(trips), "price")
            >>> params = {"beta": np.array([-1.0]), "covariance": np.eye(1)}
            >>> print(np.exp(model.loglik(params, model.data)).round(3))  # the probabilities of the three choices
            [0.841 0.841 0.159]
        """
        values = params_of(params) if data.labels is None else data.labels.aligned(params)
        return probit.loglik(values, replace(data, labels=None))

    @property
    def _default_cov(self) -> str:
        """Use the sandwich for the kernel, whose scores are noisy because few draws fall near a tie between options."""
        return "hessian" if self._data.smoothing is None else "robust"

    def _checked(self, fit: Fit) -> Fit:
        if fit.converged or self._data.smoothing is None:
            return fit
        return fit.with_remarks('The kernel cannot reach a nearly singular covariance. Lower smoothing, or use "ghk".')

    def _like(self) -> Labelled:
        others = self.options.delete(self._data.base)
        return {"beta": pd.Series(0.0, self.names), "covariance": pd.DataFrame(0.0, others, others)}

    def _default_problem(self) -> tuple[Any, dict[str, Any]]:
        beta = starts.rough_logit(self._data.sets.x, self._data.sets.present)[0]
        return self.loglik, starts.probit_start(self._like(), beta)

    def _description(self) -> Description:
        data, base = self._data, self.options[self._data.base]
        remarks = [
            f"The covariance is that of each option's error less the error of {base}. Holding its first variance sets "
            "the scale of utility."
        ]
        if data.draws.shape[2] > 1:
            method = "GHK" if data.smoothing is None else f"the logit kernel, with smoothing {data.smoothing:g}"
            remarks.append(f"Each situation has {data.draws.shape[2]:,} scrambled Sobol draws for {method}.")
        return Description("Multinomial probit", {"errors": "probit", "base": str(base)}, {}, remarks)

    def _probabilities(self, params: Params, x: Array, given: Situations) -> Array:
        (option, labels), data = self._options_in(given), self._data
        if len(labels) > len(self.options):
            new = listing(labels[len(self.options) :])
            raise InputError(f"The probit has no variance for the new options {new}. Remove them, or use a logit.")
        if given.rows.shape[1] == 1:
            return jax.numpy.ones(given.rows.shape)
        draws = _draws(given, len(self.options), data.smoothing, data.draws.shape[2], self._seed)
        sets = ProbitSets(x, given.present, option[given.rows], given.chosen)
        return probit.probabilities(params, replace(data, sets=sets, draws=draws))


def _draws(given: Situations, options: int, smoothing: float | None, count: int, seed: int) -> Draws:
    """Return the draws: a normal for each difference of errors under the kernel, and one fewer uniforms under GHK."""
    if smoothing is not None:
        return Draws(len(given.labels), count, options - 1, seed)
    return Draws(len(given.labels), count, max(1, given.rows.shape[1] - 2), seed, distribution="uniform")
