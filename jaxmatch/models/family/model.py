"""Child investment and divorce, built from tables of families and of their tests."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError, check_choice, warn
from jaxmatch.frames import formulas
from jaxmatch.frames.checks import numbers
from jaxmatch.frames.files import as_table
from jaxmatch.inference import (
    Estimates,
    Fit,
    Likelihood,
    Moments,
    ParameterLabels,
    check_fit,
    params_of,
    starting_values,
    with_fit_options,
)
from jaxmatch.limits import MOST_DRAWS, check_size
from jaxmatch.models.family import data as tables
from jaxmatch.models.family import estimation, moment_setup, paper_moments
from jaxmatch.models.family.cost_peaks import CostCheck
from jaxmatch.models.family.kernels import expectations, moments
from jaxmatch.models.family.kernels.equilibrium import LAWS, PAIRS, check_levels, check_ranges
from jaxmatch.models.family.kernels.expectations import FamilyData, Params, Settings
from jaxmatch.models.family.kernels.moments import Features, MomentData
from jaxmatch.models.family.marriage_bounds import with_weak_coefficients_open
from jaxmatch.models.family.outcomes import FamilyOutcomes
from jaxmatch.models.family.paths import check_paths
from jaxmatch.models.family.sample import FamilyTables
from jaxmatch.models.family.starts import constrained, default_start

_USUAL_POLICY = {"support": 0.17, "custody": 0.2}


def _aligned(params: Any, data: FamilyData) -> tuple[Params, FamilyData]:
    """Return the parameters matched to the labels that the data carry, and the data without those."""
    values = params_of(params) if data.labels is None else data.labels.aligned(params)
    return values, replace(data, labels=None)


class Families(FamilyOutcomes):
    """A sample of families in which each parent invests in the child, and may divorce (Brown and Flinn 2007).

    Each couple plays the game that `Primitives` describes. The data are the child's test scores, which measure its
    quality, and whether the parents had divorced by each test. Three formulas let the unobserved conditions at birth
    depend on covariates:

        the child's quality      is normal around x_quality @ quality
        the marriage's quality   is normal around x_marriage @ marriage
        P(the couple bears divorce_cost) = sigmoid(x_cost @ cost_type)

    A quality that falls between two levels goes to each of them with probability one half.

    The other couples have no cost of divorce.

    Args:
        families: A DataFrame or a path, with a row for each family: its label, the parents' incomes, and the
            covariates.
        tests: A DataFrame or a path, with a row for each test, in order of age within each family.
        quality: The formula for the mean of the child's quality at birth. A formula is Python code.
        marriage: The formula for the mean of the marriage's quality at birth.
        cost_type: The formula for the log odds that a couple has the high cost of divorce. The default, `"0"`, makes
            the probability one half.
        support: The share of the father's income that he pays after a divorce, as a number or a column's name. The
            default is the column `support` if there is one, and otherwise 0.17.
        custody: The father's share of the child's time after a divorce, as a number or a column's name. The default is
            the column `custody` if there is one, and otherwise 0.2.
        law: `"unilateral"` if either parent can end the marriage, `"bilateral"` if both must agree, or the name of a
            column of those words.
        smoothing: The scale of the logit in the divorce rule. A parent wants to stay with the probability
            `sigmoid(surplus / smoothing)`, where the surplus is the value of marriage less the value of divorce. A fit
            needs a positive value.
        income_unit: The amount of the table's currency in one unit of the model's income.
        income_floor: An amount in the table's currency, to which lower incomes are raised. Without it, incomes must be
            positive.
        equal_weights: Whether the parents share one `consumption_weight`.
        equal_shocks: Whether the marriage's quality moves up and down at one `marriage_shock_rate`.
        marriage_spread: The standard deviation of the marriage's quality at birth, which is not estimated.
        discount_rate: The yearly rate at which the parents discount the future, which is not estimated.
        independence_rate: The yearly rate at which investment ends for good, which is not estimated.
        quality_levels: The number of levels of the child's quality. Scores fall into this many equal bands, each of
            which includes its upper end.
        marriage_levels: The number of levels of the marriage's quality.
        family: The column that labels the families, in both tables.
        father_income: The column of `families` with the father's yearly income.
        mother_income: The column of `families` with the mother's yearly income.
        age: The column of `tests` with the child's age in years.
        score: The column of `tests` with the percentile score, from 0 to 100.
        divorced: The column of `tests` that is 1 if the parents had divorced by the test, and otherwise 0.
        missing: `"raise"` to refuse missing values, or `"drop"` to leave out the rows that lack a value and the
            families that are then left with no test.

    Examples:
        >>> from jaxmatch.models import family
        >>> families = pd.DataFrame({"family": [1, 2], "father_income": [3e4, 2e4], "mother_income": [1e4, 2e4]})
        >>> tests = pd.DataFrame({"family": [1, 1, 2], "age": [5, 7, 6], "score": [40, 55, 80], "divorced": [0, 1, 0]})
        >>> family.Families(families, tests)
        Families(2 families, 3 tests)
    """

    def __init__(
        self,
        families: Any,
        tests: Any,
        quality: str = "1",
        marriage: str = "1",
        cost_type: str = "0",
        *,
        support: float | str | None = None,
        custody: float | str | None = None,
        law: str = "unilateral",
        smoothing: float = 0.25,
        income_unit: float = 2500,
        income_floor: float | None = None,
        equal_weights: bool = True,
        equal_shocks: bool = True,
        marriage_spread: float = 1.0,
        discount_rate: float = 0.05,
        independence_rate: float = 0.06,
        quality_levels: int = 10,
        marriage_levels: int = 5,
        family: str = "family",
        father_income: str = "father_income",
        mother_income: str = "mother_income",
        age: str = "age",
        score: str = "score",
        divorced: str = "divorced",
        missing: str = "raise",
    ) -> None:
        families = as_table(
            families, family, father_income, mother_income, quality, marriage, cost_type, support, custody, law
        )
        tests = as_table(tests, family, age, score, divorced)
        settings = Settings(*map(np.float64, (smoothing, discount_rate, independence_rate, marriage_spread)))  # type: ignore[arg-type]
        check_ranges(settings._asdict())
        check_levels(quality_levels, marriage_levels, 2 * len(families), 2)
        if not (isinstance(law, str) and law in families.columns):
            check_choice("law", law, LAWS)
        written = {"quality": quality, "marriage": marriage, "cost_type": cost_type}
        terms = {name: formulas.parse(formula) for name, formula in written.items()}
        given = {"support": support, "custody": custody}
        given = {name: tables.policy_column(families, name, x) or x for name, x in given.items()}
        remarks = [f"Every family's {name} is taken as {_USUAL_POLICY[name]}." for name in given if given[name] is None]
        needed = [family, father_income, mother_income, *(x for x in given.values() if isinstance(x, str))]
        needed += [] if law in LAWS else [law]
        needed += [column for own in terms.values() for column in formulas.columns_used(own, families)]
        kept, taken, owner = tables.usable(families, tests, (needed, [family, age, score, divorced]), missing)
        used, columns = families[kept], {"family": family, "age": age, "score": score, "divorced": divorced}
        designs = {name: formulas.independent(formulas.from_terms(own, used)) for name, own in terms.items()}
        incomes = tables.incomes(used, (father_income, mother_income), income_unit, income_floor)
        if not 0.5 < (typical := np.median(incomes.sum(axis=1))) < 500:
            warn(f"The median family has {typical:.3g} units of income, and the paper's has 14. Check income_unit.")
        if raised := sum(np.sum(numbers(used, x) < (income_floor or 0)) for x in (father_income, mother_income)):
            remarks.append(f"{raised:,} incomes were raised to the floor of {income_floor:,}.")
        if not taken.all():
            remarks.append(f"Dropped {np.sum(~taken):,} tests with missing values, in them or in their families.")
        arrays = (
            incomes,
            *(tables.policy(used, name, _USUAL_POLICY[name] if x is None else x) for name, x in given.items()),
            tables.is_bilateral(used, law),
            {name: design.matrix for name, design in designs.items()},
            *tables.outcomes(tests[taken], owner, columns, quality_levels),
            settings,
        )
        self._data = FamilyData(*jax.device_put(arrays), quality_levels, marriage_levels)  # type: ignore[call-arg]
        paired = tuple(name for name, equal in zip(PAIRS, (equal_weights, equal_shocks), strict=True) if not equal)
        labels = ParameterLabels.of(default_start(self._data, designs, paired))
        self._source = FamilyTables(
            families.copy(), kept, tests[taken], owner, columns, designs, labels, tuple(remarks)
        )

    def __repr__(self) -> str:
        return f"Families({len(self._data.support):,} families, {len(self._source.tests):,} tests)"

    @property
    def names(self) -> dict[str, tuple[str, ...]]:
        """For each of `quality`, `marriage` and `cost_type`, the names of the covariates that it multiplies."""
        return {name: design.names for name, design in self._source.designs.items()}

    @property
    def data(self) -> FamilyData:
        """The families' arrays, to pass to `loglik`, `jm.mle` or `jm.estimate`. Their fields are private."""
        return replace(self._data, labels=self._source.labels)

    @staticmethod
    def loglik(params: Estimates | Params, data: FamilyData) -> tuple[Array, Array]:
        """Return the log-likelihood of each family's test scores and divorces.

        This is a pure JAX function, in the form that `jm.mle` takes. It solves each family's game, and sums over the
        unobserved qualities at birth and the two types of divorce cost.

        Args:
            params: A fit, or a dict of all the parameters.
            data: The arrays in `model.data`.

        Returns:
            Each family's log-likelihood, and whether its equilibrium was found. Both have the shape (families,).

        Examples:
            >>> from jaxmatch.models import family
            >>> families, tests, truth = family.simulate(seed=0, families=32)
            >>> model = family.Families(families, tests, **family.SIMULATED_FORMULAS)
            >>> values, solved = model.loglik(truth, model.data)
            >>> values.shape, round(float(values.sum()), 1), bool(solved.all())
            ((32,), -82.0, True)
        """
        return expectations.loglik(*_aligned(params, data))

    @staticmethod
    def moments(params: Estimates | Params, data: MomentData) -> tuple[Array, Array]:
        """Return each family's moments in the data, less their expectations under the model.

        This is a pure JAX function, in the form that `jm.gmm` takes. At the true parameters each column has mean zero.

        Args:
            params: A fit, or a dict of all the parameters.
            data: The result of `model.moment_data()`.

        Returns:
            The differences, with shape (families, moments), and whether each family's equilibrium was found.

        Examples:
            The first moment is the share divorced by the first test.

            >>> from jaxmatch.models import family
            >>> families, tests, truth = family.simulate(seed=0, families=32)
            >>> model = family.Families(families, tests, **family.SIMULATED_FORMULAS)
            >>> differences, solved = model.moments(truth, model.moment_data())
            >>> differences.shape, round(float(differences[:, 0].mean()), 2)
            ((32, 26), 0.0)
        """
        values, families = _aligned(params, data.families)
        return moments.residuals(values, replace(data, families=families))

    def moment_data(self, moments: Features | None = None) -> MomentData:
        """Return the arrays that `Families.moments` takes as its data.

        Args:
            moments: Your own function of one family's `Tests` and a dict of its numeric columns, which returns a vector
                or a dict of numbers. The default is the paper's moments.

        Returns:
            The arrays, to pass to `model.moments` or `jm.gmm`. Their fields are private.

        Examples:
            >>> from jaxmatch.models import family
            >>> families, tests, truth = family.simulate(seed=0, families=32)
            >>> model = family.Families(families, tests, **family.SIMULATED_FORMULAS)
            >>> data = model.moment_data()
            >>> model.moments(truth, data)[0].shape  # families, moments
            (32, 26)
        """
        return replace(self._moment_data(moments, np.ones(len(self._data.support)))[0], families=self.data)

    def _moment_data(
        self, features: Features | None, weights: np.ndarray, every: bool = False
    ) -> tuple[MomentData, list[str]]:
        """Return the arrays for the moments, and the moments' names.

        Of the paper's moments, those that are combinations of others are left out, unless `every` is true.
        """
        data = self._data
        if features is not None:
            return moment_setup.own_moments(data, features, self._source.families[self._source.kept])
        found = paper_moments.loadings(np.asarray(data.incomes), np.asarray(data.spans), self._source.traits(), weights)
        found = found if every else moment_setup.without_repeats(found, paper_moments.SUMS, weights)
        return MomentData(data, {}, jnp.stack(list(found.values()), axis=1), None, moments.paper_features), list(found)

    def with_smoothing(self, smoothing: float) -> Families:
        """Return a copy of the model with another smoothing of the divorce rule.

        Args:
            smoothing: The scale of the logit by which a parent decides to stay. Zero gives the paper's sharp rule.

        Returns:
            The new model, with the same data and other options.

        Examples:
            More smoothing makes more couples divorce, including some who are better off married.

            >>> from jaxmatch.models import family
            >>> families, tests, truth = family.simulate(seed=0, families=32)
            >>> model = family.Families(families, tests, **family.SIMULATED_FORMULAS)
            >>> [round(float(model.with_smoothing(x).welfare(truth)["divorced"]), 2) for x in (0.25, 1.0)]
            [0.21, 0.27]
        """
        check_ranges({"smoothing": smoothing})
        return eqx.tree_at(lambda model: model._data.settings.smoothing, self, jnp.asarray(np.float64(smoothing)))

    def problem(
        self,
        start: Estimates | Params | None = None,
        *,
        method: str = "moments",
        fixed: Mapping[str, Any] | None = None,
    ) -> Likelihood | Moments:
        """Return the estimation problem, for `jm.estimate(model.problem(), model.data)` or to combine with others.

        Unlike `fit`, estimating this problem makes no second search at a prohibitive cost of divorce.

        Args:
            start: An earlier fit, or starting values for any of the parameters.
            method: `"moments"` for the paper's moments with exact expectations, or `"likelihood"`.
            fixed: Values to hold, by a parameter's name or an entry's label, such as `{"divorce_cost": 3.7}`.

        Returns:
            A `jm.Moments` or a `jm.Likelihood`, with the starting values and their bounds.

        Examples:
            >>> from jaxmatch.models import family
            >>> families, tests, truth = family.simulate(seed=0, families=32)
            >>> model = family.Families(families, tests, **family.SIMULATED_FORMULAS)
            >>> problem = model.problem(method="likelihood", fixed={"divorce_cost": 3.7})
            >>> isinstance(problem, jm.Likelihood)
            True
        """
        check_choice("method", method, ("moments", "likelihood"))
        first = constrained(starting_values(self._default(), {}, start, fixed))
        if method == "likelihood":
            return Likelihood(self.loglik, first)
        with jax.ensure_compile_time_eval():
            return estimation.moments_problem(self._moment_data(None, np.ones(len(self._data.support)))[0], first)

    @with_fit_options("devices")
    def fit(
        self,
        start: Estimates | Params | None = None,
        *,
        method: str = "moments",
        moments: Features | None = None,
        draws: int = 20,
        steps: int = 2,
        weight_matrix: Any = None,
        fixed: Mapping[str, Any] | None = None,
        cov: str | None = None,
        bound_cost: bool = True,
        **options: Any,
    ) -> Fit:
        """Estimate the parameters by GMM or maximum likelihood, solving every family's game at every step.

        Unless `divorce_cost` is held, the fit also searches at a cost so high that no high-cost couple divorces. If the
        data do not reject that cost, the fit warns, and gives the cost a lower bound in place of a standard error.

        Args:
            start: An earlier fit, or starting values for any of the parameters.
            method: `"moments"` for GMM with exact expectations, `"simulated"` for GMM with simulated expectations, or
                `"likelihood"`, which is far more precise.
            moments: Your own moments, in place of the paper's: a JAX function of one family's `Tests` and a dict of its
                numeric columns, which returns a vector or a dict of numbers. At ten levels of quality, exact
                expectations allow at most two tests for each child.
            draws: The number of simulated histories for each family, for `method="simulated"`.
            steps: The number of GMM steps: 1, or 2 for the efficient weight matrix.
            weight_matrix: The weight matrix of the first GMM step. The default is the inverse of the covariance of the
                families' observed moments.
            fixed: Values to hold, by a parameter's name or an entry's label, such as `{"divorce_cost": 3.7}`.
            cov: The likelihood's standard errors. `"opg"`, the outer product of the scores, assumes that the model is
                right. `"robust"` is a sandwich, which also allows for the likelihood's small jumps. The sandwich costs
                two evaluations for each parameter, so it is the default only with clusters or sampling weights. GMM
                always uses the sandwich.
            bound_cost: Whether to make two kinds of further search. One finds the lowest cost of divorce that is not
                rejected, if the cost has no upper bound. The other tests whether each coefficient of `marriage` has an
                upper bound.
            cluster: The column of the table of families by which to cluster the standard errors, or a label for each
                family. A Series has that table's index, or is indexed by the families' labels.
            weights: The column of the table of families that holds their weights, or a weight for each family. A Series
                has that table's index, or is indexed by the families' labels.

        Returns:
            A fit whose `params` has the primitives `"consumption_weight"`, `"productivity"`, `"curvature"`,
            `"setback_rate"` and `"marriage_shock_rate"`; `"divorce_cost"`; the coefficients `"quality"`, `"marriage"`
            and `"cost_type"` of the three formulas; and `"quality_spread"`, the standard deviation of the child's
            quality at birth.

        Examples:
            So few families can identify only a parameter or two, so hold all but the productivity, which is truly 0.27.

            >>> from jaxmatch.models import family
            >>> families, tests, truth = family.simulate(seed=0, families=32)
            >>> model = family.Families(families, tests, **family.SIMULATED_FORMULAS)
            >>> held = {name: value for name, value in truth.items() if name != "productivity"}
            >>> fit = model.fit(method="likelihood", fixed=held)
            >>> fit.tidy().loc["productivity", ["estimate", "std_error"]].round(2).tolist()
            [0.24, 0.09]
        """
        check_choice("method", method, ("moments", "simulated", "likelihood"))
        if method == "likelihood" and (moments is not None or weight_matrix is not None or steps != 2):
            raise InputError('moments, steps and weight_matrix do not apply to method="likelihood". Leave them out.')
        if cov is not None:
            check_choice("cov", cov, ("opg", "robust") if method == "likelihood" else ("robust",))
        if not self._data.settings.smoothing > 0:
            raise InputError(
                "With smoothing=0 the fit jumps with the parameters, and has no derivative in the divorce cost. "
                "Fit with positive values, and compare them by model.smoothing_sensitivity."
            )
        if method == "simulated":  # a second set of paths centres the first, so twice as many are drawn
            check_size("draws", draws, MOST_DRAWS, 2)
            check_paths("draws", draws, 2 * len(self._data.support), self._data.spans.shape[1])
        rows = self._source.rows(*(options.pop(name) for name in ("weights", "weight_kind", "cluster", "sample")))
        first = constrained(starting_values(self._default(), {}, start, fixed))
        check = CostCheck(first, bound_cost, options["max_steps"])
        if method == "likelihood":
            fit = estimation.by_likelihood(self._data, check, rows, cov, options)
        else:
            data, names = self._moment_data(moments, rows.multipliers)
            options |= {"steps": steps, "weight_matrix": weight_matrix, "moment_names": names}
            fit = estimation.by_moments(data, check, rows, draws if method == "simulated" else None, options)
        fit = with_weak_coefficients_open(fit.with_transformed_intervals(), self._data)
        return fit.with_remarks(*self._source.remarks).finalize()

    refit_tolerance: ClassVar[float] = 2.0  # in standard errors, since small jumps blur the optimum

    def refit_options(self, fit: Fit, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options with which `bootstrap` repeats a fit on each resample.

        Each refit starts from the fit's estimates, uses the cheapest standard errors, and seeks no bound on the cost of
        divorce.

        Args:
            fit: The fit that is being bootstrapped.
            arguments: The arguments that were given to `model.fit`.

        Returns:
            The arguments of `model.fit` to replace in each refit.

        Examples:
            >>> from jaxmatch.models import family
            >>> families, tests, truth = family.simulate(seed=0, families=32)
            >>> model = family.Families(families, tests, **family.SIMULATED_FORMULAS)
            >>> held = {name: value for name, value in truth.items() if name != "productivity"}
            >>> fit = model.fit(method="likelihood", fixed=held)
            >>> options = model.refit_options(fit, {"method": "likelihood"})
            >>> options["start"] is fit, options["cov"], options["bound_cost"]
            (True, 'opg', False)
        """
        cov = "opg" if arguments.get("method") == "likelihood" else None
        return {"start": fit, "starts": 1, "cov": cov, "bound_cost": False}

    def smoothing_sensitivity(
        self, fit: Estimates, smoothings: Sequence[float] = (0.1, 0.25, 0.5), **options: Any
    ) -> dict[str, Fit]:
        """Fit the model again under each of several smoothings of the divorce rule.

        Args:
            fit: A fit of this model, from whose estimates each refit starts.
            smoothings: The positive values of `smoothing` to try.
            **options: The options of `model.fit`. They are not taken from `fit`, so repeat those that made it.

        Returns:
            The fits, under names such as `"smoothing 0.5"`. `jm.compare` sets them side by side.

        Examples:
            >>> from jaxmatch.models import family
            >>> families, tests, truth = family.simulate(seed=0, families=32)
            >>> model = family.Families(families, tests, **family.SIMULATED_FORMULAS)
            >>> held = {name: value for name, value in truth.items() if name != "productivity"}
            >>> fit = model.fit(method="likelihood", fixed=held)
            >>> fits = model.smoothing_sensitivity(fit, [0.25, 0.5], method="likelihood", fixed=held)
            >>> {name: round(float(one.params["productivity"]), 2) for name, one in fits.items()}
            {'smoothing 0.25': 0.24, 'smoothing 0.5': 0.25}
        """
        check_fit(fit, self._default())
        return {f"smoothing {x:g}": self.with_smoothing(x).fit(fit, **options) for x in smoothings}

    def moment_table(self, fit: Any, moments: Features | None = None) -> pd.DataFrame:
        """Return each moment in the data beside the model's prediction for the same families.

        Args:
            fit: A fit, whose weights then apply, or a dict of all the parameters.
            moments: Your own function of one family's `Tests` and a dict of its numeric columns. The default is the
                paper's moments. If your moments have too many possible outcomes for exact expectations, the predictions
                are simulated.

        Returns:
            A row for each moment, with the columns `data`, `model` and `std_error`. The last is the standard error of
            the data's moment, given the families' covariates.

        Examples:
            >>> from jaxmatch.models import family
            >>> families, tests, truth = family.simulate(seed=0, families=32)
            >>> model = family.Families(families, tests, **family.SIMULATED_FORMULAS)
            >>> print(model.moment_table(truth).loc[["divorced", "score x married"]].round(2))
                              data  model  std_error
            moment
            divorced          0.09   0.09       0.05
            score x married  59.22  59.68       4.94
        """
        params, weights = self._checked(fit), self._source.weights(fit)
        data, names = self._moment_data(moments, weights, every=True)
        return moment_setup.moment_table(params, data, names, fit, weights)
