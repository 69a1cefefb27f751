"""Competing risks, built from a table of spells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError, check_choice, warn
from jaxmatch.frames import formulas, sampling
from jaxmatch.frames.alignment import Labelled
from jaxmatch.frames.files import as_table
from jaxmatch.frames.periods import with_periods
from jaxmatch.inference import (
    Estimates,
    Fit,
    Likelihood,
    Model,
    ParameterLabels,
    align_params,
    check_fit,
    fit_problem,
    fitted_weights,
    params_of,
    starting_values,
    with_fit_options,
)
from jaxmatch.limits import MOST_DRAWS, MOST_NODES, check_entries, check_size
from jaxmatch.models.duration import estimation
from jaxmatch.models.duration.data import Spells
from jaxmatch.models.duration.kernels import likelihood
from jaxmatch.models.duration.kernels.likelihood import FAMILIES, DurationData, Params
from jaxmatch.numerics.axes import as_floats
from jaxmatch.parallel.threads import threads_for

_MOST_POINTS = 20_000  # of the quadrature, over all frailties
_LONGEST_PANEL = 0.2  # in log time, between the times at which incidence is accumulated


def _as_times(times: Any) -> np.ndarray:
    values = np.atleast_1d(times)
    if values.ndim == 1 and values.size and values.dtype.kind not in "mM":
        found = as_floats("times", pd.Series(values, dtype=values.dtype if values.dtype.kind != "U" else object))
        if np.all((found >= 0) & np.isfinite(found)):
            return found
    raise InputError("times must be a list of finite numbers, zero or more, in the units of the table's durations.")


class CompetingRisks(Model):
    """Spells that end by the first of several risks, or are censored. Each risk's hazard is

        k * shape * t**(shape - 1) / (1 + gamma**2 * k * t**shape),   log k = x @ beta + frailty

    A method that takes `params` takes a fit, as in `model.survival(fit, [30, 365])`, and checks that its labels are
    this model's. Given a dict of parameters it is a pure JAX function of them, for `fit.derive`.

    Args:
        table: A DataFrame or a path, with a row per spell.
        formula: The covariates, which get coefficients for each risk. A formula is Python code.
        time: The column of durations.
        event: The column of causes.
        hazard: `"burr"`; `"weibull"`, with gamma zero; `"loglogistic"`, with gamma one; or `"exponential"`, the
            Weibull with shape one.
        frailty: Whether each spell has normal frailties, correlated across its risks.
        censored: The event's value for a spell that had not ended, or None if there is none. For a labelled Stata
            variable it is the code or the label.
        nodes: Of the quadrature, for each frailty. The default is 31, 13 and 7 for one to three risks, and then 5.
        missing: `"raise"`, or `"drop"` to leave out rows that lack a value.
    """

    _data: DurationData = eqx.field(repr=False)
    _spells: Spells = eqx.field(static=True, repr=False)
    _design: formulas.Design = eqx.field(static=True, repr=False)
    _formula: str = eqx.field(static=True, repr=False)

    def __init__(
        self,
        table: Any,
        formula: str = "1",
        time: str = "time",
        event: str = "event",
        hazard: str = "burr",
        frailty: bool = False,
        *,
        censored: Any = 0,
        nodes: int | None = None,
        missing: str = "raise",
    ) -> None:
        check_choice("hazard", hazard, FAMILIES)
        table, terms = as_table(table, formula, time, event), formulas.parse(formula)
        self._formula = formula
        self._spells = spells = Spells.of(table, time, event, censored, formulas.columns_used(terms, table), missing)
        with threads_for(len(table) * len(terms) ** 2):
            used = table if spells.kept.all() else table[spells.kept]
            self._design = formulas.independent(formulas.from_terms(terms, used))
        risks = len(spells.events(np.ones(len(used))))
        nodes = {1: 31, 2: 13, 3: 7}.get(risks, 5) if nodes is None else nodes
        check_size("nodes", nodes, MOST_NODES, 2)
        if frailty and int(nodes) ** risks > _MOST_POINTS:
            raise InputError(
                f"{risks} frailties with {nodes} nodes each are too many: the limit is {_MOST_POINTS:,} combinations "
                "of nodes. Merge causes, or lower nodes."
            )
        arrays = self._design.matrix, np.log(spells.time), (spells.cause[:, None] == np.arange(risks)).astype(float)
        self._data = DurationData.of(*arrays, hazard, int(nodes) if frailty else 0)

    def __repr__(self) -> str:
        return f"CompetingRisks({len(self._spells.time):,} spells, causes={list(self.causes)}, {self._data.hazard!r})"

    @property
    def causes(self) -> pd.Index:
        """The risks, in the order of the parameters' last axis."""
        return self._spells.causes

    @property
    def names(self) -> tuple[str, ...]:
        """The rows of `beta`."""
        return self._design.names

    @property
    def data(self) -> DurationData:
        """The arrays that `loglik` takes. Their fields are private."""
        return replace(self._data, labels=ParameterLabels.of(self._like()))

    @staticmethod
    def loglik(params: Params | Estimates, data: DurationData) -> Array:
        """(rows,): each spell's log-likelihood, for `jm.mle`."""
        estimation.check_hazard(params, data.hazard, bool(data.nodes))
        values = params_of(params) if data.labels is None else data.labels.aligned(params)
        return likelihood.loglik(values, replace(data, labels=None))

    @staticmethod
    def covariances(params: Params | Estimates) -> dict[str, Array]:
        """`{"frailty": root @ root.T}`, for `fit.derive`."""
        return estimation.covariances(params.params if isinstance(params, Estimates) else params)

    def _start(self, weights: np.ndarray) -> Labelled:
        rates = self._spells.events(weights) / (weights @ self._spells.time)
        names = "beta", *FAMILIES[self._data.hazard], *["frailty_root"] * bool(self._data.nodes)
        start = estimation.hazard_start(self._design, self.causes, rates)
        return {name: start[name] for name in names}

    def _like(self) -> Labelled:
        """Values with the parameters' labels."""
        return self._start(np.ones(len(self._spells.time)))

    def _check_fit(self, fit: Estimates) -> None:
        check_fit(fit, self._like())
        estimation.check_hazard(fit, self._data.hazard, bool(self._data.nodes))

    def _weights(self, fit: Estimates) -> np.ndarray:
        return fitted_weights(fit, self._spells.table.index, self._spells.kept)

    def problem(self, start: Params | Estimates | None = None, *, fixed: Mapping[str, Any] | None = None) -> Likelihood:
        """Return the likelihood, for `jm.estimate` with `model.data`. The arguments are those of `fit`."""
        return Likelihood(self.loglik, starting_values(self._like(), {}, start, fixed), smoothness="smooth")

    @with_fit_options("devices")
    def fit(
        self, start: Params | Estimates | None = None, *, fixed: Mapping[str, Any] | None = None, **options: Any
    ) -> Fit:
        """Maximise the likelihood. Options not described here are those of `jm.mle`.

        Args:
            start: Starting values for any of the parameters, or an earlier fit, such as that of a simpler hazard.
            fixed: Values to hold, by a parameter's name or an entry's label, such as `{"gamma[2]": 0}`.

        Returns:
            A fit whose `params` has `"beta"` (columns, causes), and where the model has them `"shape"`, `"gamma"` and
            `"frailty_root"`, the lower-triangular root of the frailties' covariance.
        """
        spells, data = self._spells, self._data
        sampled = (options.pop(name) for name in ("weights", "weight_kind", "cluster", "sample"))
        rows = with_periods(sampling.rows_kept(spells.table, spells.kept, *sampled), options["cov"], spells.table)
        if isinstance(options["starts"], list | tuple):
            like = self._like()
            others = [align_params(other, like, "each of starts") for other in options["starts"]]
            options["starts"] = [{name: other[name] for name in like} for other in others]
        first = starting_values(self._start(rows.multipliers), {}, start, fixed)
        fit = fit_problem(Likelihood(likelihood.loglik, first, smoothness="smooth"), data, weights=rows, **options)
        fit = estimation.with_zeros_remarked(estimation.with_positive_signs(fit))
        if spells.cause.min() >= 0:
            fit = fit.with_remarks("No spell is censored.")
        if data.nodes and fit.converged:
            fit = self._with_quadrature_checked(fit, rows.multipliers)
        hazard = {"hazard": data.hazard, "frailty": bool(data.nodes)}
        return fit.with_description(estimation.title(data.hazard, bool(data.nodes)), specification=hazard)

    def _with_quadrature_checked(self, fit: Fit, weights: np.ndarray) -> Fit:
        """Warn if a finer rule, within the limits on nodes, gives another log-likelihood."""
        nodes = self._data.nodes
        more = min(nodes + 2 + nodes // 3, MOST_NODES, int(MOST_DRAWS ** (1 / len(self.causes)) + 1e-9))
        if more <= nodes:
            return fit.with_remarks(
                "The quadrature was not checked, since a finer rule would be over the limit on nodes."
            )
        gap = abs(float(weights @ likelihood.loglik(fit.params, replace(self._data, nodes=more))) + fit.objective)
        if gap < 0.05:
            return fit
        remark = f"More quadrature nodes change the log-likelihood by {gap:.2g}. Raise nodes from {nodes}."
        warn(remark)
        return fit.with_remarks(remark)

    def _incidence(self, given: Params | Estimates, times: Any, design: np.ndarray) -> Array:
        params, times = align_params(given, self._like()), _as_times(times)
        estimation.check_hazard(given, self._data.hazard, bool(self._data.nodes))
        check_entries({"rows": len(design), "times": len(times), "causes": len(self.causes)}, "Give fewer times.")
        logs = np.log(np.where(times > 0, times, times.max() or 1.0))
        grid = np.union1d(logs, np.arange(logs.min(), logs.max(), _LONGEST_PANEL))
        found = likelihood.incidence(dict(params), self._data.hazard, self._data.nodes, design, grid)
        return jnp.swapaxes(found[:, :, np.searchsorted(grid, logs)] * (times > 0)[None, None], 1, 2)

    def _matrix(self, table: Any) -> np.ndarray:
        return self._design.matrix if table is None else self._design.apply(as_table(table, self._formula))

    def incidence(self, params: Params | Estimates, times: Any, table: Any = None) -> Array:
        """(rows, times, causes): the probability of having ended by each cause, at a fit or at any `params`.

        The rows are those of `table`, or else the spells fitted. Any frailty is integrated out.
        """
        return self._incidence(params, times, self._matrix(table))

    def survival(self, params: Params | Estimates, times: Any, table: Any = None) -> Array:
        """(rows, times): the probability of not having ended. The arguments are those of `incidence`."""
        return jnp.maximum(1 - self.incidence(params, times, table).sum(axis=2), 0.0)

    def predict(self, fit: Estimates, times: Any, table: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Survival and each cause's incidence, averaged over the rows of `table` or else of the fit, with intervals.

        An interval is normal in the log odds, so it stays between zero and one.
        """
        self._check_fit(fit)
        design = self._matrix(table)
        weights = self._weights(fit) if table is None else np.ones(len(design))
        return self._predict(fit, times, design, weights, level)

    def _predict(
        self, fit: Estimates, times: Any, design: np.ndarray, weights: np.ndarray, level: float
    ) -> pd.DataFrame:
        def averages(params: Params) -> Array:
            ended = jnp.tensordot(weights / weights.sum(), self._incidence(params, times, design), 1)
            return jnp.column_stack([jnp.maximum(1 - ended.sum(axis=1), 0.0), ended]).T

        index = pd.MultiIndex.from_product(
            [[self._spells.survival, *self.causes], np.ravel(times)], names=["outcome", "time"]
        )
        return estimation.probability_table(fit.derive(averages), level).set_axis(index)
