"""Matching on continuous traits: the affinity matrix of Dupuy and Galichon (2014)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError, listing
from jaxmatch.frames import formulas, sampling
from jaxmatch.frames.checks import complete_rows, numbers
from jaxmatch.frames.files import as_table
from jaxmatch.inference import (
    Estimates,
    Fit,
    Likelihood,
    Linearization,
    Model,
    Rows,
    align_known_params,
    auxiliary_fits,
    check_fit,
    fit_from_scores,
    fit_problem,
    params_of,
    starting_values,
    with_fit_options,
)
from jaxmatch.limits import MOST_PARAMETERS, check_size
from jaxmatch.models.marriage import saliency
from jaxmatch.models.marriage.kernels.affinity import AffinityData, exact_loglik, first_estimate, local_loglik
from jaxmatch.models.marriage.kernels.matching_functions import Params
from jaxmatch.parallel import resources

_BLOCK_ENTRIES = 2**22  # of the plan at a time, if it is too large to hold


class _Couples:
    """The table, which a model holds by identity."""

    def __init__(self, table: pd.DataFrame, names: list[list[str]], missing: str, standardize: bool) -> None:
        self.table, self.names, self.standardize = table, names, standardize
        self.is_kept = complete_rows(table, [*names[0], *names[1]], missing)
        kept = table[self.is_kept]
        self.traits = [np.column_stack([numbers(kept, name) for name in own]) for own in names]
        if len(kept) <= len(names[0]) + len(names[1]):
            raise InputError(f"{len(kept)} couples are too few for so many traits. Use more couples or fewer traits.")
        labels = ["a constant", *names[0], *names[1]]
        if found := formulas.dependent_columns(np.column_stack([np.ones(len(kept)), *self.traits])):
            raise InputError(
                f"{labels[found[-1]]} is a combination of {listing(labels[k] for k in found[:-1]) or 'nothing'}. "
                "A trait that repeats others has no affinity of its own, and perfect sorting has an infinite one. "
                "Remove it."
            )

    def arrays(self, rows: Rows) -> AffinityData:
        mass, sides = rows.multipliers / rows.multipliers.sum(), []
        for traits in self.traits:
            centred = traits - mass @ traits
            sides.append(
                centred / np.sqrt(mass @ centred**2 * rows.n_obs / (rows.n_obs - 1)) if self.standardize else centred
            )
        entries = resources.largest_array()
        block = len(mass) if len(mass) ** 2 <= entries else max(1, min(entries, _BLOCK_ENTRIES) // len(mass))
        return AffinityData(sides[0], sides[1], mass, block)

    def units(self, fit: Fit) -> np.ndarray:
        """Return the products of the traits' standard deviations, in the fit's units and under its weights."""
        rows = fit.rows if fit.rows.used == len(self.traits[0]) else Rows(len(self.traits[0]))
        data = self.arrays(rows)
        variances = [np.asarray(data.mass @ own**2) * rows.n_obs / (rows.n_obs - 1) for own in (data.men, data.women)]
        return np.sqrt(np.outer(*variances))

    def normal_estimate(self, data: AffinityData) -> dict[str, Any]:
        """Return the estimate that has a closed form, and is the answer if the traits are jointly normal."""
        x, y = (np.sqrt(data.mass)[:, None] * np.asarray(own) for own in (data.men, data.women))
        slopes = np.linalg.lstsq(x, y, rcond=None)[0]
        residuals = y - x @ slopes
        return {"affinity": pd.DataFrame(slopes @ np.linalg.pinv(residuals.T @ residuals), *self.names)}


def _with_sampled_units(fit: Fit, data: AffinityData, rows: Rows, correction: str) -> Fit:
    """Add the error from dividing each trait by its standard deviation in the sample."""
    squares, affinity = np.hstack([data.men, data.women]) ** 2, params_of(fit)["affinity"]
    squares = squares / (np.asarray(data.mass) @ squares) - 1
    (men, women), loading = affinity.shape, np.eye(squares.shape[1]) / rows.multipliers.sum()
    with auxiliary_fits(quiet=True):
        variances = fit_from_scores(
            {"variances": np.ones(men + women)}, squares, loading, rows, method="moments", correction=correction
        )
    sides = np.hstack([np.repeat(np.eye(men), women, axis=0), np.tile(np.eye(women), (men, 1))])
    jacobian = np.hstack([np.eye(men * women), (fit.vector * ~fit.is_fixed)[:, None] * sides / 2])
    return fit.with_input_params(variances).reparameterize(
        Linearization.of({"affinity": affinity}, jacobian, fit.labels)
    )


class Affinity(Model):
    """Matching on several continuous traits, from a sample of couples (Dupuy and Galichon 2014).

    The joint surplus of a man with traits x and a woman with traits y is `x' A y`, plus logit tastes. The density of
    couples is then `exp(x' A y + a(x) + b(y))`, where a and b make it match the sample's men and women. An entry of the
    affinity matrix A is positive if those two traits attract, with all others held constant.

    Args:
        couples: A DataFrame or a path, with a row per couple.
        men: The columns of the man's traits.
        women: The columns of the woman's traits.
        standardize: Whether to measure each trait in its standard deviations, so that the entries can be compared.
        missing: `"raise"`, or `"drop"` to leave out the couples who lack a trait.

    Example:
        >>> couples, truth = marriage.simulate_couples(seed=0, couples=500)
        >>> fit = marriage.Affinity(couples, men=["education_m", "height_m"], women=["education_w", "height_w"]).fit()
        >>> fit.params["affinity"].shape
        (2, 2)
    """

    _data: AffinityData = eqx.field(repr=False)
    _couples: _Couples = eqx.field(static=True, repr=False)

    def __init__(
        self,
        couples: Any,
        men: Sequence[str],
        women: Sequence[str],
        *,
        standardize: bool = True,
        missing: str = "raise",
    ) -> None:
        names = [[own] if isinstance(own, str) else list(own or ()) for own in (men, women)]
        if not all(names) or len({*names[0], *names[1]}) < len(names[0]) + len(names[1]):
            raise InputError("men and women must each list one or more columns, with none twice. A row is a couple.")
        check_size("The number of entries in the affinity matrix", len(names[0]) * len(names[1]), MOST_PARAMETERS)
        self._couples = _Couples(as_table(couples, *names).copy(), names, missing, standardize)
        self._data = self._couples.arrays(Rows(int(self._couples.is_kept.sum())))

    def __repr__(self) -> str:
        return f"Affinity({len(self._data.mass):,} couples, {len(self.men_traits)} by {len(self.women_traits)} traits)"

    @property
    def men_traits(self) -> pd.Index:
        """The labels of the affinity matrix's rows."""
        return pd.Index(self._couples.names[0])

    @property
    def women_traits(self) -> pd.Index:
        """The labels of the affinity matrix's columns."""
        return pd.Index(self._couples.names[1])

    @property
    def data(self) -> AffinityData:
        """The arrays that `loglik` takes. Their fields are private."""
        return self._data

    @staticmethod
    def loglik(params: Params | Estimates, data: AffinityData) -> Array:
        """Return the log of each couple's density in equilibrium over its density under random matching.

        It holds an entry for every man and woman, so it suits a few thousand couples. `fit` has no such limit.
        """
        values, converged = exact_loglik(params_of(params), data)
        return jax.numpy.where(converged, values, np.nan)

    def problem(self, start: Any = None, *, fixed: Mapping[str, Any] | None = None) -> Likelihood:
        """Return the likelihood for `jm.estimate` with `model.data`. It takes the traits' units as known."""
        first = starting_values(self._couples.normal_estimate(self._data), {}, start, fixed)
        return Likelihood(exact_loglik, first, smoothness="smooth", costly_hessian=True).with_weights_warning(
            "These weights do not change the men and women who are matched. Use model.fit(weights=) or model.bootstrap."
        )

    @with_fit_options("device", without=("cov", "starts", "seed", "executor"))
    def fit(self, start: Any = None, *, fixed: Mapping[str, Any] | None = None, **options: Any) -> Fit:
        """Choose the affinity matrix at which each product of a man's and a woman's traits has its mean in the sample.

        That maximises the likelihood, which is concave. The errors are robust, and allow for the sampling of the men,
        the women and any standard deviations. Options such as `weights` and `cluster` are those of `jm.mle`.

        Args:
            start: An earlier fit, or a dict with `"affinity"`. The default refines the estimate for normal traits.
            fixed: Entries to hold, by label, such as `{"affinity[height_m, education_w]": 0}`.

        Returns:
            A fit whose `params["affinity"]` has a row for each of the men's traits and a column for each of the
            women's. Its log-likelihood is relative to random matching. Standardising is an earlier step, so
            `jm.lr_test` needs `standardize=False`.
        """
        own, given = self._couples, map(options.pop, ("weights", "weight_kind", "cluster", "sample"))
        rows = sampling.rows_kept(own.table, own.is_kept, *given)
        data = own.arrays(rows)
        first = own.normal_estimate(data)
        if start is None and fixed is None and np.isfinite(near := first_estimate(resources.put(data))).all():
            first = {"affinity": pd.DataFrame(np.asarray(near, float), *own.names)}
        problem = Likelihood(local_loglik, starting_values(first, {}, start, fixed), smoothness="smooth")
        fit = fit_problem(problem, data, cov="robust", weights=rows, missing="allow", **options)
        fit = _with_sampled_units(fit, data, rows, options["correction"]) if own.standardize else fit
        fit = replace(
            fit, diagnostics=replace(fit.diagnostics, dropped={"couples with missing values": rows.count - rows.used})
        )
        title = "Affinity matrix" + ", of standardised traits" * own.standardize
        return fit.with_description(title, method="ml", specification={"standardize": own.standardize})

    def matrix(self, fit: Fit) -> pd.DataFrame:
        """Return a fit's affinity matrix as a table, with the men's traits in rows and the women's in columns."""
        like = pd.DataFrame(0.0, self.men_traits, self.women_traits)
        check_fit(fit, {"affinity": like})
        if fit.specification.get("standardize", self._couples.standardize) != self._couples.standardize:
            raise InputError("This fit has the traits in other units than this model. Use the model that made it.")
        return pd.DataFrame(np.asarray(align_known_params(fit, {"affinity": like})["affinity"]), *like.axes)

    def saliency(self, fit: Fit) -> Estimates:
        """Split the surplus into pairs of indices of attraction, by the singular values of the standardised matrix.

        The first pair's index of the men's traits and index of the women's explain the most. Errors are reliable only
        for a pair whose strength is clearly apart from the next and from zero. With `standardize=False`, they take the
        traits' standard deviations as known.

        Returns:
            Estimates whose `params` has each pair's `"strength"`, its `"share"` of their sum, and the weights of the
            traits in `"men"` and `"women"`, which have a column for each pair.
        """
        return saliency.indices(fit, self.matrix(fit), self._couples.units(fit))

    def rank_test(self, fit: Fit) -> pd.DataFrame:
        """Test how many pairs of indices the matching needs, by the rank test of Kleibergen and Paap (2006).

        Returns:
            A row for each `rank`, with the statistic, df and p_value of the hypothesis that the matrix has that rank
            against a higher one. Rank zero is random matching, and rank one is matching on a single index.
        """
        return saliency.rank_tests(fit, self.matrix(fit).to_numpy(), self._couples.units(fit))
