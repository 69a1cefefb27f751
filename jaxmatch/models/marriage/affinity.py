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

_BLOCK_ENTRIES = 2**22  # pairs of a man and a woman held at once, if there are too many to hold them all


class _Couples:
    """The table of couples and its traits as arrays. The model keeps it as a static field, compared by identity."""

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
        """Return the traits, centred and optionally standardised under the rows' weights, with the block size."""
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
    """A model of matching on several continuous traits, for a sample of couples (Dupuy and Galichon 2014).

    A man with traits x and a woman with traits y have the joint surplus `x' A y`, plus logit tastes. The density of
    couples is then

        exp(x' A y + a(x) + b(y))

    where the functions a and b are such that each man and each woman in the sample is matched once. An entry of the
    affinity matrix A is positive if its two traits attract, with all other traits held constant.

    Args:
        couples: A DataFrame or a path, with a row for each couple.
        men: The columns of the man's traits.
        women: The columns of the woman's traits.
        standardize: Whether to measure each trait in its standard deviations, so that the entries can be compared.
        missing: What to do with a couple who lack a trait: `"raise"` an error, or `"drop"` the couple.

    Examples:
        >>> from jaxmatch.models import marriage
        >>> couples, truth = marriage.simulate_couples(seed=0, couples=300)
        >>> model = marriage.Affinity(couples, men=["education_m", "height_m"], women=["education_w", "height_w"])
        >>> model
        Affinity(300 couples, 2 by 2 traits)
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

        This function holds an entry for every pair of a man and a woman in memory, so it suits a few thousand couples.
        `fit` has no such limit.

        Args:
            params: A fit, or a dict with the matrix `"affinity"`.
            data: `model.data`.

        Returns:
            An entry for each couple. All are NaN if the equilibrium was not found.

        Examples:
            The true matrix explains the couples better than random matching, whose log-likelihood is zero.

            >>> from jaxmatch.models import marriage
            >>> couples, truth = marriage.simulate_couples(seed=0, couples=300)
            >>> model = marriage.Affinity(couples, men=["education_m", "height_m"], women=["education_w", "height_w"])
            >>> round(float(model.loglik({"affinity": truth["affinity"][:2, :2]}, model.data).sum()), 1)
            54.1
        """
        values, converged = exact_loglik(params_of(params), data)
        return jax.numpy.where(converged, values, np.nan)

    def problem(self, start: Any = None, *, fixed: Mapping[str, Any] | None = None) -> Likelihood:
        """Return the likelihood, to pass to `jm.estimate` with `model.data`.

        Unlike `fit`, this likelihood takes the traits' standard deviations as known.

        Args:
            start: An earlier fit, or a dict with the matrix `"affinity"`. The default is the estimate that assumes
                jointly normal traits.
            fixed: Entries to hold, by label, such as `{"affinity[height_m, education_w]": 0}`.

        Returns:
            A `jm.Likelihood`.

        Examples:
            >>> from jaxmatch.models import marriage
            >>> couples, truth = marriage.simulate_couples(seed=0, couples=300)
            >>> model = marriage.Affinity(couples, men=["education_m", "height_m"], women=["education_w", "height_w"])
            >>> found = jm.estimate(model.problem(), model.data)
            >>> np.asarray(found.params["affinity"]).round(2).tolist()
            [[0.67, 0.12], [0.03, 0.28]]
        """
        first = starting_values(self._couples.normal_estimate(self._data), {}, start, fixed)
        return Likelihood(exact_loglik, first, smoothness="smooth", costly_hessian=True).with_weights_warning(
            "These weights do not change the men and women who are matched. Use model.fit(weights=) or model.bootstrap."
        )

    @with_fit_options("device", without=("cov", "starts", "seed", "executor"))
    def fit(self, start: Any = None, *, fixed: Mapping[str, Any] | None = None, **options: Any) -> Fit:
        """Estimate the affinity matrix by maximum likelihood.

        The log-likelihood is concave. At its maximum, each product of a man's trait and a woman's trait has the same
        mean in the model as in the sample. The standard errors are robust. They allow for the sampling of the men and
        women who are matched, and of the standard deviations by which the traits are divided.

        Args:
            start: An earlier fit, or a dict with the matrix `"affinity"`. The default refines the estimate that assumes
                jointly normal traits.
            fixed: Entries to hold, by label, such as `{"affinity[height_m, education_w]": 0}`.

        Returns:
            A `jm.Fit` whose `params["affinity"]` has a row for each of the men's traits and a column for each of the
            women's. Its log-likelihood is relative to random matching. Standardising the traits makes the estimator a
            two-step one, so `jm.lr_test` needs `standardize=False`.

        Examples:
            >>> from jaxmatch.models import marriage
            >>> couples, truth = marriage.simulate_couples(seed=0, couples=300)
            >>> model = marriage.Affinity(couples, men=["education_m", "height_m"], women=["education_w", "height_w"])
            >>> fit = model.fit()
            >>> np.asarray(fit.params["affinity"]).round(2).tolist()
            [[0.67, 0.12], [0.03, 0.28]]
            >>> truth["affinity"][:2, :2].tolist()
            [[0.6, 0.1], [0.05, 0.25]]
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
        """Return a fit's affinity matrix as a labelled table.

        Args:
            fit: A fit of this model.

        Returns:
            A DataFrame with a row for each of the men's traits and a column for each of the women's.

        Examples:
            >>> from jaxmatch.models import marriage
            >>> couples, truth = marriage.simulate_couples(seed=0, couples=300)
            >>> model = marriage.Affinity(couples, men=["education_m", "height_m"], women=["education_w", "height_w"])
            >>> fit = model.fit()
            >>> print(model.matrix(fit).round(2))
                         education_w  height_w
            education_m         0.67      0.12
            height_m            0.03      0.28
        """
        like = pd.DataFrame(0.0, self.men_traits, self.women_traits)
        check_fit(fit, {"affinity": like})
        if fit.specification.get("standardize", self._couples.standardize) != self._couples.standardize:
            raise InputError("This fit has the traits in other units than this model. Use the model that made it.")
        return pd.DataFrame(np.asarray(align_known_params(fit, {"affinity": like})["affinity"]), *like.axes)

    def saliency(self, fit: Fit) -> Estimates:
        """Split the surplus into pairs of indices, one of the man's traits and one of the woman's.

            x' A y = sum over k of strength[k] * (men[:, k] @ x) * (women[:, k] @ y)

        This is the singular value decomposition of the matrix A for standardised traits x and y. The first pair is the
        strongest. Standard errors are reliable only for a pair whose strength is clearly apart from the next pair's and
        from zero. With `standardize=False`, they take the traits' standard deviations as known.

        Args:
            fit: A fit of this model.

        Returns:
            Estimates whose `params` has each pair's `"strength"` and its `"share"` of all the strengths. `"men"` and
            `"women"` hold the traits' weights, with a column for each pair.

        Examples:
            >>> from jaxmatch.models import marriage
            >>> couples, truth = marriage.simulate_couples(seed=0, couples=300)
            >>> model = marriage.Affinity(couples, men=["education_m", "height_m"], women=["education_w", "height_w"])
            >>> fit = model.fit()
            >>> np.asarray(model.saliency(fit).params["share"]).round(2).tolist()
            [0.72, 0.28]
        """
        return saliency.indices(fit, self.matrix(fit), self._couples.units(fit))

    def rank_test(self, fit: Fit) -> pd.DataFrame:
        """Test how many pairs of indices the matching needs, by the rank test of Kleibergen and Paap (2006).

        Rank zero is random matching. Rank one is matching on a single index of each partner's traits.

        Args:
            fit: A fit of this model.

        Returns:
            A row for each `rank`, with the `statistic`, `df` and `p_value` of the hypothesis that the affinity matrix
            has that rank and not a higher one.

        Examples:
            >>> from jaxmatch.models import marriage
            >>> couples, truth = marriage.simulate_couples(seed=0, couples=300)
            >>> model = marriage.Affinity(couples, men=["education_m", "height_m"], women=["education_w", "height_w"])
            >>> fit = model.fit()
            >>> model.rank_test(fit)["p_value"].round(3).to_dict()  # the true rank is 2
            {0: 0.0, 1: 0.0}
        """
        return saliency.rank_tests(fit, self.matrix(fit).to_numpy(), self._couples.units(fit))
