"""The conditional logit, and its extensions to nests, random coefficients and latent classes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError, listing, warn
from jaxmatch.frames import covariates, formulas
from jaxmatch.frames.alignment import Labelled
from jaxmatch.frames.identifiers import locate
from jaxmatch.frames.ragged import Ragged
from jaxmatch.inference import Draws, Estimates, Fit, Mixture, params_of
from jaxmatch.limits import MOST_DRAWS, check_entries, check_size
from jaxmatch.models.choice import starts
from jaxmatch.models.choice.data import Columns, Situations, position_in, read_choices
from jaxmatch.models.choice.kernels import logit
from jaxmatch.models.choice.kernels.logit import ChoiceSets, LogitData
from jaxmatch.models.choice.kernels.tastes import BOUNDED, SIGNS, Params, Tastes
from jaxmatch.models.choice.model import ChoiceModel, Description
from jaxmatch.models.choice.specification import Nests, distributions_of

_MOST_CLASSES = 100


class Logit(ChoiceModel):
    """The conditional logit, with optional nests, random coefficients or latent classes.

    In each situation a person picks the option with the highest utility, `x[j] @ beta + error[j]`, where `x[j]` holds
    the attributes of option j. Without nests, the errors are independent and type I extreme value, so that

        P(option j) = exp(x[j] @ beta) / sum over k of exp(x[k] @ beta)

    With `random` or `classes`, the coefficients differ among people, and each person keeps theirs in all situations.
    The source is Train (2009), chapters 3, 4, 6, 11 and 14.

    A fit's `params` holds those of the following that the model has:

    - `"beta"`: the coefficients, in the order of `model.names`, with a column for each latent class.
    - `"nesting"`: the nesting parameters, in the order of `nests`.
    - `"sd"`, or `"covariance"` if `correlated`: the spread of the random coefficients, in the order of `model.names`.
    - `"membership"`: the coefficients in the log odds of each latent class against the first class.

    Args:
        table: A DataFrame or a path, with a row for each situation and option. Choice sets may differ in size.
        formula: The attributes in utility. The intercept is dropped, and `C(option)` gives a constant for each option
            but the first. A formula is run as Python code.
        situation: The column that says which choice a row belongs to. It may count from one for each person.
        option: The column of the options' labels.
        chosen: The column that marks the chosen option, by 1 and 0, true and false, or yes and no.
        person: The column that says who chose, if some people make several choices.
        nests: Groups of options whose errors are correlated, such as `{"public": ["bus", "train"]}`. Within a nest,
            utilities are divided by the nesting parameter. Options in no nest stand alone.
        random: A distribution for some of the coefficients, such as `{"time": "normal"}`. For `"lognormal"`, `beta`
            and `sd` describe the log of the coefficient's absolute value. The sign is taken from a conditional logit,
            unless you write `"positive_lognormal"` or `"negative_lognormal"`. A `"uniform"` or `"triangular"`
            coefficient lies between `beta - sd` and `beta + sd`.
        correlated: Whether the normal and lognormal coefficients are correlated with one another.
        classes: The number of latent classes, which are unobserved groups of people with their own coefficients.
        draws: How many draws (scrambled Sobol points) simulate each person's random coefficients.
        seed: The seed of the draws.
        available: A column that marks the options that could be chosen, if the table has rows for others too.
        price: The name of the price, to estimate in willingness-to-pay space. Utility is then `b * (price - w @ x)`,
            where `b` is the price's entry of `beta`, and `w` holds the other entries, in units of money.
        membership: A formula of people's traits, on which the probability of each latent class depends.
        shared_nesting: Whether all nests have one nesting parameter.
        missing: What to do about a missing attribute or choice: `"raise"` an error, or `"drop"` the whole situation.

    Examples:
        >>> from jaxmatch.models import choice
        >>> table, truth = choice.simulate(seed=0, kind="logit")
        >>> model = choice.Logit(table, "price + time + comfort")
        >>> fit = model.fit()
        >>> print(truth["beta"], fit.params["beta"].round(2))
        [-1.  -0.6  0.8] [-0.96 -0.61  0.74]
    """

    _nests: Nests | None = eqx.field(static=True, repr=False)
    _membership: formulas.Design | None = eqx.field(static=True, repr=False)
    _traits_used: tuple[str, ...] = eqx.field(static=True, repr=False)
    _classes: int = eqx.field(static=True, repr=False)
    _correlated: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        table: Any,
        formula: str,
        situation: str = "situation",
        option: str = "option",
        chosen: str = "chosen",
        person: str | None = None,
        nests: Mapping[Any, Sequence[Any]] | None = None,
        random: Mapping[str, str] | None = None,
        correlated: bool = False,
        classes: int | None = None,
        draws: int = 1000,
        seed: int = 0,
        *,
        available: str | None = None,
        price: str | None = None,
        membership: str = "1",
        shared_nesting: bool = False,
        missing: str = "raise",
    ) -> None:
        check_size("classes", classes := 1 if classes is None else classes, _MOST_CLASSES)
        check_size("draws", draws, MOST_DRAWS)
        if classes > 1 and random:
            raise InputError("Tastes can follow latent classes or random coefficients, but not both. Leave one out.")
        if (membership != "1" and classes == 1) or (shared_nesting and not nests):
            raise InputError("membership needs two or more classes, and shared_nesting needs nests. Add those too.")
        names = Columns(situation, option, chosen, person, available)
        given, columns, self._used = read_choices(table, names, [formula, membership], missing)
        self._situations, self._covariates, self._seed = given, columns, seed
        self._classes, self._correlated = classes, bool(correlated)
        self._nests = nested = Nests.of(nests, shared_nesting, given) if nests else None
        self._traits_used = traits = tuple(covariates.read(membership, given.table))
        self._membership = formulas.design(membership, given.one_row_each(traits, True)) if classes > 1 else None

        sets = ChoiceSets(given.differences(columns.matrix), given.present)
        price_at = None if price is None else position_in(columns.names, price, "price")
        tastes = _signed(Tastes(tuple(distributions_of(random, columns.names, correlated)), price_at), sets)
        if nested is not None:
            sets = sets._replace(nest=nested.codes(given), is_chosen=given.is_chosen)
        if tastes.random or classes > 1:
            sets = _by_person(sets, given)
        people = len(given.people)
        self._data = jax.device_put(
            LogitData(
                sets,
                None if self._membership is None else self._membership.matrix,
                Draws(people, draws, len(tastes.random), seed) if tastes.random else None,
                tastes,
                0 if nested is None else len(nested.names),
            )
        )

    @staticmethod
    def loglik(params: Params | Estimates, data: LogitData) -> Array:
        """Return each observation's log-likelihood, as a pure JAX function of the parameters.

        Args:
            params: A fit of this model, or a dict of parameters such as `fit.params`.
            data: The model's arrays, `model.data`.

        Returns:
            The log probability of each situation's choice. With random coefficients or latent classes, the log
            probability of each person's whole sequence of choices.

        Examples:
            >>> from jaxmatch.models import choice
            >>> trips = pd.DataFrame({"chosen": ["bus", "bus", "car"], "price_bus": 1.0, "price_car": 2.0})
            >>> model = choice.Logit(choice.from_wide(trips), "price")
            >>> fit = model.fit()
            >>> print(np.exp(model.loglik(fit, model.data)).round(3))  # the probabilities of the three choices
            [0.667 0.667 0.333]
        """
        values = params_of(params) if data.labels is None else data.labels.aligned(params)
        return logit.loglik(values, replace(data, labels=None))

    @property
    def _tastes(self) -> Tastes:
        return self._data.tastes

    @property
    def _tastes_vary(self) -> bool:
        return bool(self._tastes.random) or self._classes > 1

    def _like(self) -> Labelled:
        like: Labelled = {"beta": pd.Series(0.0, self.names)}
        if self._nests is not None:
            like["nesting"] = pd.Series(0.0, ["shared"] if self._nests.is_shared else self._nests.names)
        if random := [self.names[k] for k in self._tastes.random]:
            like |= (
                {"covariance": pd.DataFrame(0.0, random, random)}
                if self._correlated
                else {"sd": pd.Series(0.0, random)}
            )
        if self._membership is not None:
            classes = range(1, self._classes + 1)
            like["beta"] = pd.DataFrame(0.0, self.names, classes)
            like["membership"] = pd.DataFrame(0.0, list(self._membership.names), classes[1:])
        return like

    def _default_problem(self) -> tuple[Any, dict[str, Any]]:
        like, tastes, sets = self._like(), self._tastes, self._data.sets
        rough = starts.in_money(*starts.rough_logit(sets.x, sets.present), tastes.price)
        held = np.False_ if self._nests is None or self._nests.is_shared else self._nests.is_idle
        return Mixture(logit.log_joint) if self._classes > 1 else self.loglik, starts.logit_start(
            like, tastes, *rough, held
        )

    def _description(self) -> Description:
        tastes, nests, remarks = self._tastes, self._nests, []
        kinds = ["latent-class"] * (self._classes > 1) + ["mixed"] * bool(tastes.random) + ["nested"] * bool(nests)
        title = f"{' '.join(kinds) or 'conditional'} logit".capitalize()
        random = {self.names[k]: str(tastes.distributions[k]) for k in tastes.random}
        if self._tastes_vary and self._situations.names.person is not None:
            remarks.append(f"The observations are people, who make {len(self.situations):,} choices in all.")
        if random:
            remarks.append(f"Each observation has {self._data.draws.shape[2]:,} scrambled Sobol draws.")
        for name, distribution in random.items():
            if distribution in SIGNS:
                remarks.append(
                    f"The coefficient of {name} is {'-' * (SIGNS[distribution] < 0)}exp(a normal with mean beta)."
                )
            elif distribution in BOUNDED:
                remarks.append(f"The coefficient of {name} is {distribution}, from beta - sd to beta + sd.")
        price = "" if tastes.price is None else self.names[tastes.price]
        if price:
            title += ", in willingness-to-pay space"
            remarks.append(f"The coefficients, except that of {price}, are willingness to pay in the units of {price}.")
        if nests is not None and nests.is_idle.any() and not nests.is_shared:
            idle = listing(name for name, is_idle in zip(nests.names, nests.is_idle, strict=True) if is_idle)
            remarks.append(f"The nesting parameter of {idle} is held at one, since no situation has two such options.")
        described = ", ".join(f"{name} = {distribution}" for name, distribution in random.items())
        specification = {"errors": "logit", "random": described, "nests": str(nests or ""), "price": price}
        logged = ", ".join(name for name, distribution in random.items() if distribution in SIGNS)
        facts = {"Lognormal, with beta in logs": logged, "Willingness to pay in": price}
        return Description(title, specification, {name: text for name, text in facts.items() if text}, remarks)

    def _checked(self, fit: Fit) -> Fit:
        """Warn if a nesting parameter is above one."""
        table = fit.tidy()["estimate"]
        above = table[table.index.str.startswith("nesting[") & (table > 1)]
        if above.empty or not fit.converged:
            return fit
        remark = (
            f"Outside (0, 1]: {listing(f'{label} is {value:.3g}' for label, value in above.items())}. The model then "
            "agrees with utility maximisation only for some values of the attributes. Consider other nests."
        )
        warn(remark)
        return fit.with_remarks(remark)

    def _by_situation(self, x: Any, given: Situations) -> LogitData:
        """Return the arrays for prediction, in which each situation has draws of its own."""
        sets, draws, traits = ChoiceSets(x, given.present, self._nests and self._nests.codes(given)), None, None
        if self._nests is not None and len(new := given.options[locate(self._nests.listed, given.options) < 0]):
            warn(
                f"The new options {listing(map(repr, new))} are in no nest. To nest one, give it rows in the fitted "
                "table too, and mark them in available=."
            )
        if self._membership is not None:
            traits = self._membership.apply(given.one_row_each(self._traits_used, by_person=False))
        if self._data.draws is not None:
            _, dimensions, count = self._data.draws.shape
            draws = Draws(len(given.labels), count, dimensions, self._seed)
        return replace(self._data, sets=sets, traits=traits, draws=draws)

    def _probabilities(self, params: Params, x: Array, given: Situations) -> Array:
        return logit.probabilities(params, self._by_situation(x, given))

    def _shares_after(self, params: Any, column: str, table: Any, weights: str | None, relative: bool) -> Any:
        if column in self._traits_used:
            warn(f"Class membership also depends on {column}. It is held fixed here; `shares` of a new table moves it.")
        return super()._shares_after(params, column, table, weights, relative)

    def surplus_change(
        self, params: Params | Estimates, table: Any, price: str | None = None, *, before: Any = None
    ) -> Array:
        """Return the gain in consumer surplus, in money, from a change in the options of each situation.

        The log-sum, `log(sum over j of exp(x[j] @ beta))` without nests, is the expected utility of the best option.
        The gain is the change in the log-sum divided by minus the price coefficient. Where tastes vary, the gain is the
        mean of that ratio over the population. Utility must be linear in the price.

        Args:
            params: A fit of this model, or a dict of parameters such as `fit.params`.
            table: The situations after the change. Options may be added or removed, but situations may not.
            price: The name of the price among `model.names`. Leave it out for a model in willingness-to-pay space.
            before: The situations before the change. The default is the fitted table.

        Returns:
            An amount of money for each situation, in the order of the situations' sorted labels.

        Examples:
            >>> from jaxmatch.models import choice
            >>> trips = pd.DataFrame({"chosen": ["bus", "bus", "car"], "price_bus": 1.0, "price_car": 2.0})
            >>> model = choice.Logit(choice.from_wide(trips), "price")
            >>> fit = model.fit()
            >>> dearer = model.table.assign(price=model.table["price"] + 0.5)  # every option costs 0.5 more
            >>> print(model.surplus_change(fit, dearer, "price").round(3))
            [-0.5 -0.5 -0.5]
        """
        values, at = self._params(params), self._price(price, needs_inverse=True)
        (old, old_x), (new, new_x) = self._given(before), self._given(table)
        if not old.labels.equals(new.labels):
            raise InputError("The two tables must have the same situations, each with some option available.")
        earlier = self._by_situation(old_x[old.rows], old)
        later = replace(self._by_situation(new_x[new.rows], new), traits=earlier.traits)  # people keep their tastes
        change = logit.surplus(values, later, at) - logit.surplus(values, earlier, at)
        is_bounded = self._tastes.distributions[at] in BOUNDED
        return change + 0 * self._tastes.mean_inverse(values, at) if is_bounded else change  # NaN if there is no mean

    def posterior_tastes(self, params: Params | Estimates) -> Array:
        """Return the expected value of each person's coefficients, given the choices that the person made.

        Bayes' rule weights each draw of the coefficients, or each latent class, by the probability that it gives to the
        person's choices. The model must have random coefficients or latent classes.

        Args:
            params: A fit of this model, or a dict of parameters such as `fit.params`.

        Returns:
            An array with a row for each of `model.people` and a column for each of `model.names`.

        Examples:
            >>> from jaxmatch.models import choice
            >>> trips = pd.DataFrame({"chosen": ["bus", "bus", "car"], "price_bus": 1.0, "price_car": 2.0})
            >>> model = choice.Logit(choice.from_wide(trips), "price", classes=2)
            >>> params = {"beta": np.array([[0.0, -5.0]]), "membership": np.zeros((1, 1))}  # classes of equal size
            >>> print(model.posterior_tastes(params)[:, 0].round(2))  # whoever took the dear car hardly minds prices
            [-3.33 -3.33 -0.07]
        """
        if not self._tastes_vary:
            raise InputError("Everyone has the same tastes in this model. Give it random coefficients or classes.")
        return logit.posterior_tastes(self._params(params), self._data)

    def class_probabilities(self, params: Params | Estimates) -> Array:
        """Return each person's probability of being in each latent class, given the choices that the person made.

        Args:
            params: A fit of this model, or a dict of parameters such as `fit.params`.

        Returns:
            An array with a row for each of `model.people` and a column for each class. Each row sums to one.

        Examples:
            >>> from jaxmatch.models import choice
            >>> trips = pd.DataFrame({"chosen": ["bus", "bus", "car"], "price_bus": 1.0, "price_car": 2.0})
            >>> model = choice.Logit(choice.from_wide(trips), "price", classes=2)
            >>> params = {"beta": np.array([[0.0, -5.0]]), "membership": np.zeros((1, 1))}  # classes of equal size
            >>> print(model.class_probabilities(params).round(2))  # whoever took the dear car is in the first class
            [[0.33 0.67]
             [0.33 0.67]
             [0.99 0.01]]
        """
        if self._classes == 1:
            raise InputError("This model has no latent classes. Give it some, as in classes=2.")
        return jax.nn.softmax(logit.log_joint(self._params(params), self._data))


def _signed(tastes: Tastes, sets: ChoiceSets) -> Tastes:
    """Give each plain `"lognormal"` the sign of its coefficient in the conditional logit."""
    if "lognormal" not in tastes.distributions:
        return tastes
    beta = starts.in_money(*starts.rough_logit(sets.x, sets.present, is_whole=True), tastes.price)[0]
    signed = np.where(beta < 0, "negative_lognormal", "positive_lognormal").tolist()
    pairs = zip(tastes.distributions, signed, strict=True)
    return replace(tastes, distributions=tuple(sign if name == "lognormal" else name for name, sign in pairs))


def _by_person(sets: ChoiceSets, given: Situations) -> ChoiceSets:
    """Regroup the arrays by person: axis 0 is people, and axis 1 is situations, padded to the longest panel."""
    panel = Ragged.of(given.person, len(given.people))
    sizes = dict(zip(("people", "situations", "options", "columns"), (*panel.shape, *sets.x.shape[1:]), strict=True))
    check_entries(sizes, "Leave out some situations of the people who have most.")
    padded = jax.tree.map(panel.pad, sets)
    padded.present[:, :, 0] = True  # a situation that only pads the panel has one option, which is then certain
    return padded
