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
from jaxmatch.frames.alignment import Labelled
from jaxmatch.frames.checks import numbers
from jaxmatch.frames.files import as_table
from jaxmatch.frames.identifiers import with_columns
from jaxmatch.inference import (
    Estimates,
    Fit,
    Likelihood,
    Model,
    Moments,
    ParameterLabels,
    align_params,
    check_fit,
    params_of,
    starting_values,
    with_fit_options,
)
from jaxmatch.limits import MOST_DRAWS, check_size
from jaxmatch.models.family import counterfactuals, estimation, moment_setup, paper_moments
from jaxmatch.models.family import data as tables
from jaxmatch.models.family.cost_peaks import CostCheck
from jaxmatch.models.family.kernels import expectations, moments, welfare
from jaxmatch.models.family.kernels.equilibrium import (
    LAWS,
    PAIRS,
    Equilibrium,
    Primitives,
    check_levels,
    check_ranges,
    solved,
)
from jaxmatch.models.family.kernels.expectations import PRIMITIVES, FamilyData, Params, Settings
from jaxmatch.models.family.kernels.moments import Features, MomentData
from jaxmatch.models.family.marriage_bounds import with_weak_coefficients_open
from jaxmatch.models.family.paths import check_paths
from jaxmatch.models.family.sample import FamilyTables
from jaxmatch.models.family.starts import constrained, default_start

_USUAL_POLICY = {"support": 0.17, "custody": 0.2}


def _aligned(params: Any, data: FamilyData) -> tuple[Params, FamilyData]:
    """Return the parameters matched to the labels that the data carry, and the data without those."""
    values = params_of(params) if data.labels is None else data.labels.aligned(params)
    return values, replace(data, labels=None)


class Families(Model):
    """Parents who each invest in their child, and may divorce (Brown and Flinn 2007).

    Args:
        families: A DataFrame or a path, with a row per family.
        tests: Likewise, with a row per test, in order of age within each family.
        quality: The formula for the mean of the child's quality at birth. A formula is Python code.
        marriage: Likewise for the marriage's quality.
        cost_type: The formula for the log odds of a high cost of divorce. The other type has no cost.
        support: The share of the father's income paid after divorce: a number, or a column's name. The default is a
            column of that name, or else 0.17.
        custody: The father's share of time after divorce. Likewise, or else 0.2.
        law: `"unilateral"`, `"bilateral"`, or a column of those words.
        smoothing: As in `equilibrium`.
        income_unit: What one unit of the model's income is in the table's currency.
        income_floor: Lower incomes are raised to this, in the table's currency. Without it they must be positive.
        equal_weights: Whether the parents share one `consumption_weight`.
        equal_shocks: Whether the marriage's quality moves up and down at one `marriage_shock_rate`.
        marriage_spread: The standard deviation of the marriage's quality at birth, which is not estimated.
        discount_rate: As in `Primitives`, like `independence_rate`, `quality_levels` and `marriage_levels`.
        family: The column that labels families in both tables. The options after it name the other columns.
        missing: `"raise"`, or `"drop"` to leave out rows that lack a value, and families left with no test.
    """

    _data: FamilyData = eqx.field(repr=False)
    _source: FamilyTables = eqx.field(static=True, repr=False)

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
        """The entries of the parameters `quality`, `marriage` and `cost_type`."""
        return {name: design.names for name, design in self._source.designs.items()}

    @property
    def data(self) -> FamilyData:
        """The arrays that `loglik` takes. Their fields are private."""
        return replace(self._data, labels=self._source.labels)

    @staticmethod
    def loglik(params: Estimates | Params, data: FamilyData) -> tuple[Array, Array]:
        """(families,): the log-likelihood of each one's tests, and whether it was solved. For `jm.mle`."""
        return expectations.loglik(*_aligned(params, data))

    @staticmethod
    def moments(params: Estimates | Params, data: MomentData) -> tuple[Array, Array]:
        """(families, moments): the data's less the model's, and whether each family was solved. For `jm.gmm`."""
        values, families = _aligned(params, data.families)
        return moments.residuals(values, replace(data, families=families))

    def moment_data(self, moments: Features | None = None) -> MomentData:
        """The arrays that `moments` takes: for Table 4, or for a function as in `fit`. Their fields are private."""
        return replace(self._moment_data(moments, np.ones(len(self._data.support)))[0], families=self.data)

    def _moment_data(
        self, features: Features | None, weights: np.ndarray, every: bool = False
    ) -> tuple[MomentData, list[str]]:
        data = self._data
        if features is not None:
            return moment_setup.own_moments(data, features, self._source.families[self._source.kept])
        found = paper_moments.loadings(np.asarray(data.incomes), np.asarray(data.spans), self._source.traits(), weights)
        found = found if every else moment_setup.without_repeats(found, paper_moments.SUMS, weights)
        return MomentData(data, {}, jnp.stack(list(found.values()), axis=1), None, moments.paper_features), list(found)

    def _default(self) -> Labelled:
        return self._source.labels.like

    def _checked(self, params: Any) -> dict[str, Any]:
        params = align_params(params, self._default())
        check_ranges(params)
        return {name: jnp.asarray(value, dtype=float) for name, value in params.items()}

    def with_smoothing(self, smoothing: float) -> Families:
        """The same model under another smoothing of the divorce rule."""
        check_ranges({"smoothing": smoothing})
        return eqx.tree_at(lambda model: model._data.settings.smoothing, self, jnp.asarray(np.float64(smoothing)))

    def problem(
        self,
        start: Estimates | Params | None = None,
        *,
        method: str = "moments",
        fixed: Mapping[str, Any] | None = None,
    ) -> Likelihood | Moments:
        """Return the paper's moments or the likelihood, for `jm.estimate` with `model.data`.

        The arguments are those of `fit`, and `method` is `"moments"` or `"likelihood"`.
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
        """Estimate, solving every family at every step. Options not described here are those of `jm.gmm`.

        Args:
            start: An earlier fit, or starting values for any of the parameters.
            method: `"moments"`, with exact expectations; `"simulated"`, with simulated ones; or `"likelihood"`.
            moments: In place of Table 4, a JAX function of one family's `Tests` and a dict of its numeric columns,
                which returns a vector or a dict of numbers. Their exact expectations need at most two tests a child.
            draws: For simulated moments, the paths for each family.
            fixed: Values to hold, by a parameter's name or an entry's label, such as `{"divorce_cost": 3.7}`.
            cov: For the likelihood, `"opg"` takes the model as right, and `"robust"` is a sandwich that is valid across
                the likelihood's small jumps. That costs two evaluations for each parameter, so it is the default only
                with clusters or sampling weights. Moments always have the sandwich.
            bound_cost: Whether to find the lowest cost of divorce that is not rejected, if the cost has no upper bound,
                and to test whether the coefficients of `marriage` have one. Both take further searches.
            cluster: By the table of families, like `weights`. A Series has that table's index, or is indexed by
                the families' labels under the name of their column.

        Returns:
            A fit whose `params` has the first five `Primitives`, `"divorce_cost"`, `"quality_spread"`, and the
            coefficients `"quality"`, `"marriage"` and `"cost_type"`.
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
        if method == "simulated":  # whose paths are drawn twice over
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

    refit_tolerance: ClassVar[float] = 2.0  # small jumps blur the optimum

    def refit_options(self, fit: Fit, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Start each refit from the fit's estimates, with the cheapest errors and no bound on the cost."""
        cov = "opg" if arguments.get("method") == "likelihood" else None
        return {"start": fit, "starts": 1, "cov": cov, "bound_cost": False}

    def smoothing_sensitivity(
        self, fit: Estimates, smoothings: Sequence[float] = (0.1, 0.25, 0.5), **options: Any
    ) -> dict[str, Fit]:
        """Refits from an estimate under each smoothing, for `jm.compare`. Pass the options that `fit` was given."""
        check_fit(fit, self._default())
        return {f"smoothing {x:g}": self.with_smoothing(x).fit(fit, **options) for x in smoothings}

    def moment_table(self, fit: Any, moments: Features | None = None) -> pd.DataFrame:
        """Table 4: each moment in the data and in the model, and the standard error of the data's given the traits.

        `fit` is a fit, whose weights then apply, or parameters. `moments` is as in `fit`; if they have too
        many outcomes to be exact, the model's are simulated.
        """
        params, weights = self._checked(fit), self._source.weights(fit)
        data, names = self._moment_data(moments, weights, every=True)
        return moment_setup.moment_table(params, data, names, fit, weights)

    def primitives(self, params: Estimates | Params) -> Primitives:
        """The primitives in a fit or a dict of parameters, with the model's own settings."""
        params, data = self._checked(params), self._data
        held = data.settings.discount_rate, data.settings.independence_rate, data.quality_levels, data.marriage_levels
        return Primitives(*(params[name] for name in PRIMITIVES), *held)  # type: ignore[call-arg]

    def equilibrium(self, params: Estimates | Params) -> Equilibrium:
        """Every family's equilibrium. The leading axes are the type of cost (none, then high) and the family."""
        return solved(expectations.game_at(self._checked(params), self._data), (2, len(self._data.support)))

    def simulate(self, params: Estimates | Params, seed: int = 0) -> pd.DataFrame:
        """The table of tests with simulated scores and divorces. Scores are uniform within their bands."""
        source, levels, rng = self._source, self._data.quality_levels, np.random.default_rng(seed)
        seen = moment_setup.draw_outcomes(rng, self._checked(params), self._data, 1)[:, 0]
        seen = seen[source.owner, tables.places(source.owner, len(seen))]
        score = (seen // 2 + rng.uniform(1e-6, 1, len(seen))) * (100 / levels)
        score = score if 100 % levels else np.ceil(score).astype(int)
        return with_columns(source.tests, {source.columns["score"]: score, source.columns["divorced"]: seen % 2})

    def welfare(
        self, params: Estimates | Params, support: Any = None, custody: Any = None, *, weights: Any = None
    ) -> dict[str, Array]:
        """Means over the families, as a pure function of the parameters and the policy.

        Args:
            params: A fit, whose weights then apply as in `policy_grid`, or a dict of parameters.
            support: One rate for all families, in place of their own. Likewise `custody`.
            weights: For each row of the table of families, or a column's name. A mask picks out a state's families.

        Returns:
            `"father"` and `"mother"`, their expected values at the birth; `"child"`, the expected log of final quality
            over the discount rate; and `"quality"` and `"divorced"`, at the time when investment ends.
        """
        levers = {"support": support, "custody": custody}
        check_ranges({name: x for name, x in levers.items() if x is not None})
        if any(np.ndim(x) for x in levers.values()):
            raise InputError(
                "support and custody must each be one number. For a policy by family, build another model."
            )
        values = jnp.array([0.0 if x is None else x for x in levers.values()], dtype=float)
        is_set = np.array([x is not None for x in levers.values()])
        found = welfare.welfare(
            self._checked(params), self._data, values, is_set, self._source.weights(params, weights)
        )
        return dict(zip(welfare.OUTCOMES, found, strict=True))

    def _society(self, fit: Any, weights: Any) -> counterfactuals.Population:
        has_errors = isinstance(fit, Estimates)
        return counterfactuals.Population(
            self._data, self._checked(fit), self._source.weights(fit, weights), fit if has_errors else None
        )

    def policy_grid(
        self,
        fit: Any,
        supports: Sequence[float] = (0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3),
        custodies: Sequence[float] = (0, 0.1, 0.2, 0.3, 0.4, 0.5),
        *,
        weights: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Each outcome of `welfare` under each policy, and its change from the families' own policies.

        `fit` is a fit, which gives intervals, or parameters. A fit's weights are the default, and apply within a mask.
        """
        return counterfactuals.grid(self._society(fit, weights), supports, custodies, level)

    def optimal_policy(
        self,
        fit: Any,
        welfare_weights: Any,
        supports: tuple[float, float] = (0, 0.3),
        custodies: tuple[float, float] = (0, 0.5),
        *,
        weights: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The support and custody, within these ranges, that maximise a weighted sum of welfare. Likewise.

        `welfare_weights` are the father's, the mother's and the child's, or a dict such as `{"child": 1}`. A lever that
        is `at_bound` has no interval, and the other's takes it as known.
        """
        return counterfactuals.optimum(self._society(fit, weights), welfare_weights, supports, custodies, level)

    def implied_weights(
        self, fit: Any, support: float, custody: float, *, weights: Any = None, level: float = 0.95
    ) -> counterfactuals.ImpliedWeights:
        """The welfare weights of a planner who chose this policy, with the second-order check. Likewise."""
        return counterfactuals.implied_weights(self._society(fit, weights), support, custody, level)
