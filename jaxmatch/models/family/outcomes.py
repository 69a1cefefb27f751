"""The family model's methods for equilibria, simulated histories, welfare and policies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError
from jaxmatch.frames.alignment import Labelled
from jaxmatch.frames.identifiers import with_columns
from jaxmatch.inference import Estimates, Model, align_params
from jaxmatch.models.family import counterfactuals, moment_setup
from jaxmatch.models.family import data as tables
from jaxmatch.models.family.kernels import expectations, welfare
from jaxmatch.models.family.kernels.equilibrium import Equilibrium, Primitives, check_ranges, solved
from jaxmatch.models.family.kernels.expectations import PRIMITIVES, FamilyData, Params
from jaxmatch.models.family.sample import FamilyTables


class FamilyOutcomes(Model):
    """The methods of `Families` that solve the families' games at given parameters, and compare policies."""

    _data: FamilyData = eqx.field(repr=False)
    _source: FamilyTables = eqx.field(static=True, repr=False)

    def _default(self) -> Labelled:
        return self._source.labels.like

    def _checked(self, params: Any) -> dict[str, Any]:
        """Return a fit's or a dict's parameters as arrays, matched to this model's labels and checked for range."""
        params = align_params(params, self._default())
        check_ranges(params)
        return {name: jnp.asarray(value, dtype=float) for name, value in params.items()}

    def primitives(self, params: Estimates | Params) -> Primitives:
        """Return the preferences and technology in a fit, in the form that `family.equilibrium` and the plots take.

        Args:
            params: A fit, or a dict of all the parameters.

        Returns:
            The five estimated primitives, with the model's discount rate, independence rate and numbers of levels.

        Examples:
            >>> from jaxmatch.models import family
            >>> families, tests, truth = family.simulate(seed=0, families=32)
            >>> model = family.Families(families, tests, **family.SIMULATED_FORMULAS)
            >>> primitives = model.primitives(truth)
            >>> float(primitives.productivity), float(primitives.discount_rate)
            (0.2681, 0.05)
        """
        params, data = self._checked(params), self._data
        held = data.settings.discount_rate, data.settings.independence_rate, data.quality_levels, data.marriage_levels
        return Primitives(*(params[name] for name in PRIMITIVES), *held)  # type: ignore[call-arg]

    def equilibrium(self, params: Estimates | Params) -> Equilibrium:
        """Solve every family's game, once with no cost of divorce and once with the high cost.

        Args:
            params: A fit, or a dict of all the parameters.

        Returns:
            The equilibria. Each array has two leading axes: the type of cost (none, then high), and the family.

        Examples:
            In the worst marriage, couples with no cost nearly always divorce, and those with the high cost stay.

            >>> from jaxmatch.models import family
            >>> families, tests, truth = family.simulate(seed=0, families=32)
            >>> model = family.Families(families, tests, **family.SIMULATED_FORMULAS)
            >>> stay = np.asarray(model.equilibrium(truth).stay)
            >>> stay.shape  # type of cost, family, phase, child's quality, marriage's quality
            (2, 32, 2, 10, 5)
            >>> stay[..., 0].mean(axis=(1, 2, 3)).round(2).tolist()
            [0.0, 1.0]
        """
        return solved(expectations.game_at(self._checked(params), self._data), (2, len(self._data.support)))

    def simulate(self, params: Estimates | Params, seed: int = 0) -> pd.DataFrame:
        """Simulate new scores and divorces for the model's own families, at the ages of their tests.

        Args:
            params: A fit, or a dict of all the parameters.
            seed: The seed of the random numbers.

        Returns:
            A copy of the table of tests, with simulated scores and divorces. Each score is uniform within the band of
            the child's simulated quality.

        Examples:
            >>> from jaxmatch.models import family
            >>> families, tests, truth = family.simulate(seed=0, families=32)
            >>> model = family.Families(families, tests, **family.SIMULATED_FORMULAS)
            >>> print(model.simulate(truth, seed=1).head(3))
               family   age  score  divorced
            0       1  4.61     90         0
            1       2  5.06     84         0
            2       3  6.45     83         0
        """
        source, levels, rng = self._source, self._data.quality_levels, np.random.default_rng(seed)
        seen = moment_setup.draw_outcomes(rng, self._checked(params), self._data, 1)[:, 0]
        seen = seen[source.owner, tables.places(source.owner, len(seen))]
        score = (seen // 2 + rng.uniform(1e-6, 1, len(seen))) * (100 / levels)
        score = score if 100 % levels else np.ceil(score).astype(int)
        return with_columns(source.tests, {source.columns["score"]: score, source.columns["divorced"]: seen % 2})

    def welfare(
        self, params: Estimates | Params, support: Any = None, custody: Any = None, *, weights: Any = None
    ) -> dict[str, Array]:
        """Return the mean welfare of fathers, mothers and children under one policy of support and custody.

        Given a dict of parameters, this is a pure JAX function of the parameters and the policy, for `fit.derive`.

        Args:
            params: A fit, whose weights then apply, or a dict of all the parameters.
            support: The share of his income that every divorced father pays. By default each family keeps its own.
            custody: Every divorced father's share of the child's time. By default each family keeps its own.
            weights: A weight for each row of the table of families, or a column's name. A mask picks out some families,
                such as those of one state, and a fit's weights still apply among them.

        Returns:
            A dict of five means over the families. `"father"` and `"mother"` are the parents' expected discounted
            utilities at the birth. `"child"` is the expected log of final quality, divided by the discount rate.
            `"quality"` is the final quality, and `"divorced"` the final share divorced. Final means at the time when
            investment ends.

        Examples:
            Raising support from 0 to 30% of the father's income moves welfare from fathers to mothers.

            >>> from jaxmatch.models import family
            >>> families, tests, truth = family.simulate(seed=0, families=32)
            >>> model = family.Families(families, tests, **family.SIMULATED_FORMULAS)
            >>> low, high = model.welfare(truth, support=0.0), model.welfare(truth, support=0.3)
            >>> {parent: round(float(high[parent] - low[parent]), 1) for parent in ("father", "mother")}
            {'father': -2.5, 'mother': 1.9}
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

    def _population(self, fit: Any, weights: Any) -> counterfactuals.Population:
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
        """Return welfare, final quality and divorce under every combination of some rates of support and custody.

        Args:
            fit: A fit, which gives delta-method intervals, or a dict of all the parameters, which gives none.
            supports: The shares of his income that a divorced father pays.
            custodies: The divorced father's shares of the child's time.
            weights: A weight for each row of the table of families, or a column's name. The default is the fit's
                weights. A mask picks out some families, and the fit's weights still apply among them.
            level: The confidence level of the intervals.

        Returns:
            A row for each outcome of `welfare`, support and custody. `estimate` is the outcome's mean, and `change` is
            its difference from the mean under the families' own policies. A fit adds `std_error`, `ci_low` and
            `ci_high` for the estimate, and `change_low` and `change_high` for the change.

        Examples:
            >>> from jaxmatch.models import family
            >>> families, tests, truth = family.simulate(seed=0, families=32)
            >>> model = family.Families(families, tests, **family.SIMULATED_FORMULAS)
            >>> grid = model.policy_grid(truth, supports=[0, 0.3], custodies=[0.2])
            >>> print(grid.loc[["father", "mother"]].round(1))
                                     estimate  change
            outcome support custody
            father  0.0     0.2          45.7     1.1
                    0.3     0.2          43.2    -1.4
            mother  0.0     0.2          37.5    -1.0
                    0.3     0.2          39.4     0.8
        """
        return counterfactuals.grid(self._population(fit, weights), supports, custodies, level)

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
        """Return the support and custody that maximise a weighted sum of the family members' mean welfare.

        Args:
            fit: A fit, which gives delta-method intervals, or a dict of all the parameters, which gives none.
            welfare_weights: The planner's weights on the father, the mother and the child, as three numbers or as a
                dict such as `{"child": 1}`.
            supports: The lowest and highest support to consider.
            custodies: The lowest and highest share of custody for the father to consider.
            weights: A weight for each row of the table of families, or a column's name. The default is the fit's
                weights. A mask picks out some families, and the fit's weights still apply among them.
            level: The confidence level of the intervals.

        Returns:
            A row for support and a row for custody, with the best value in `estimate`. `at_bound` says whether that
            value is at an end of its range. Such a value has no interval, and the interval in the other row takes it as
            known.

        Examples:
            With custody held at 0.2, mothers do best under the highest support allowed.

            >>> from jaxmatch.models import family
            >>> families, tests, truth = family.simulate(seed=0, families=32)
            >>> model = family.Families(families, tests, **family.SIMULATED_FORMULAS)
            >>> print(model.optimal_policy(truth, {"mother": 1}, supports=(0, 0.3), custodies=(0.2, 0.2)))
                     estimate  at_bound
            lever
            support       0.3      True
            custody       0.2      True
        """
        return counterfactuals.optimum(self._population(fit, weights), welfare_weights, supports, custodies, level)

    def implied_weights(
        self, fit: Any, support: float, custody: float, *, weights: Any = None, level: float = 0.95
    ) -> counterfactuals.ImpliedWeights:
        """Return the welfare weights under which a planner would choose a given support and custody.

        The weights w on the father, the mother and the child sum to one, and solve the two first-order conditions

            w @ (derivatives of their welfare in support) = 0
            w @ (derivatives of their welfare in custody) = 0

        Args:
            fit: A fit, which gives delta-method intervals, or a dict of all the parameters, which gives none.
            support: The share of his income that a divorced father pays under the policy.
            custody: The divorced father's share of the child's time under the policy.
            weights: A weight for each row of the table of families, or a column's name. The default is the fit's
                weights. A mask picks out some families, and the fit's weights still apply among them.
            level: The confidence level of the intervals.

        Returns:
            The weights, with the second-order check of whether the policy is a maximum under them.

        Examples:
            A policy is admissible if it is a maximum under weights of which none is negative.

            >>> from jaxmatch.models import family
            >>> families, tests, truth = family.simulate(seed=0, families=32)
            >>> model = family.Families(families, tests, **family.SIMULATED_FORMULAS)
            >>> implied = model.implied_weights(truth, support=0.17, custody=0.2)
            >>> implied.weights["estimate"].round(1).to_dict()
            {'father': -4.6, 'mother': -5.2, 'child': 10.8}
            >>> implied.is_admissible
            False
        """
        return counterfactuals.implied_weights(self._population(fit, weights), support, custody, level)
