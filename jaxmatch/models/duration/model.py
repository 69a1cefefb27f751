"""Competing risks, built from a table of spells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError, check_choice, warn
from jaxmatch.frames import formulas
from jaxmatch.frames.alignment import Labelled
from jaxmatch.frames.files import as_table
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
from jaxmatch.limits import MOST_NODES, check_entries, check_size
from jaxmatch.models.duration import estimation, prediction
from jaxmatch.models.duration.arrays import arrays_of
from jaxmatch.models.duration.data import Spells
from jaxmatch.models.duration.kernels import likelihood, predictions
from jaxmatch.models.duration.kernels.baselines import FAMILIES, Params
from jaxmatch.models.duration.kernels.histories import HistoryData
from jaxmatch.models.duration.kernels.likelihood import DurationData
from jaxmatch.models.duration.kernels.predictions import Family
from jaxmatch.models.duration.times import check_pieces, checked_breaks, coarseness
from jaxmatch.parallel.threads import threads_for

_MOST_POINTS = 20_000  # of the quadrature, over all frailties


class CompetingRisks(Model):
    """Spells that end by the first of several risks, or are censored. Each risk's hazard is

        k * shape * t**(shape - 1) / (1 + gamma**2 * k * t**shape),   log k = x @ beta + frailty

    A method that takes `params` takes a fit, as in `model.survival(fit, [30, 365])`, and checks that its labels are
    this model's. Given a dict of parameters it is a pure JAX function of them, for `fit.derive`.

    Args:
        table: A DataFrame or a path, with a row per spell, or with several if `spell` is given.
        formula: The covariates, which get coefficients for each risk. A formula is Python code.
        time: The column of durations. For ends known only to lie between two times, give a pair of columns, as in
            `("low", "high")`. A censored spell is known to have lasted until `low`, and its `high` may be empty.
            An empty lower limit is read as zero.
        event: The column of causes. None means one risk, which ends every spell that has an upper limit or exact time.
        hazard: `"burr"`; `"weibull"`, with gamma zero; `"loglogistic"`, with gamma one; `"exponential"`, the Weibull
            with shape one; or `"piecewise"`, which is `k` times a constant that changes at each of `breaks`.
        frailty: Whether each spell has normal frailties, correlated across its risks.
        censored: The event's value for a spell that had not ended, or None if there is none. For a labelled Stata
            variable it is the code or the label.
        nodes: Of the quadrature, for each frailty. The default is 31, 13 and 7 for one to three risks, and then 5.
        missing: `"raise"`, or `"drop"` to leave out a row that lacks a value, and any later rows of its spell.
        entry: The column of times from which each row is observed, counted like `time` from the start of its spell.
            The likelihood is conditional on lasting until then. With frailties, a spell's first covariates are taken
            to have held before, and a spell of several rows needs `spell`.
        spell: A column that labels the spells, for covariates that change. Each row holds from its `entry`, or else
            from the end of the spell's previous row, until its `time`. Only the last row has an event. In a gap
            between rows, the spell is not at risk.
        group: A column of groups, such as families, whose spells share their frailties. It implies `frailty=True`.
        breaks: The rising times at which a piecewise-constant hazard changes.

    Example:
        >>> spells, _ = duration.simulate(rows=500)
        >>> years = spells.assign(low=spells["time"] // 365, high=spells["time"] // 365 + 1)
        >>> duration.CompetingRisks(years, "age", time=("low", "high"), hazard="piecewise", breaks=[1]).fit().converged
        True
    """

    _data: DurationData | HistoryData = eqx.field(repr=False)
    _spells: Spells = eqx.field(static=True, repr=False)
    _design: formulas.Design = eqx.field(static=True, repr=False)
    _formula: str = eqx.field(static=True, repr=False)
    _family: Family = eqx.field(static=True, repr=False)
    _remarks: tuple[str, ...] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        table: Any,
        formula: str = "1",
        time: str | tuple[str, str] = "time",
        event: str | None = "event",
        hazard: str = "burr",
        frailty: bool = False,
        *,
        censored: Any = 0,
        nodes: int | None = None,
        missing: str = "raise",
        entry: str | None = None,
        spell: str | None = None,
        group: str | None = None,
        breaks: Any = None,
    ) -> None:
        check_choice("hazard", hazard, FAMILIES)
        if isinstance(frailty, str):
            raise InputError(f"frailty is True or False. To share frailties within groups, pass group={frailty!r}.")
        breaks, frailty = checked_breaks(breaks, hazard), frailty or group is not None
        table, terms = as_table(table, formula, time, event, entry, spell, group), formulas.parse(formula)
        self._formula, covariates = formula, formulas.columns_used(terms, table)
        self._spells = spells = Spells.of(table, time, event, censored, covariates, missing, entry, spell, group)
        with threads_for(len(table) * len(terms) ** 2):
            used = table if spells.kept.all() else table[spells.kept]
            self._design = formulas.independent(formulas.from_terms(terms, used))
        risks = len(spells.events(np.ones(len(used))))
        if breaks:
            check_pieces(spells.times, spells.cause, spells.causes, breaks)
        nodes = {1: 31, 2: 13, 3: 7}.get(risks, 5) if nodes is None else nodes
        check_size("nodes", nodes, MOST_NODES, 2)
        if frailty and int(nodes) ** risks > _MOST_POINTS:
            raise InputError(
                f"{risks} frailties with {nodes} nodes each are too many: the limit is {_MOST_POINTS:,} combinations "
                "of nodes. Merge causes, or lower nodes."
            )
        self._family = Family(hazard, int(nodes) if frailty else 0, breaks)
        self._data = arrays_of(spells, self._design.matrix, self._family)
        if coarse := coarseness(spells.times, spells.cause >= 0):
            warn(coarse)
        remarks = coarse, "No spell is censored." * bool(spells.cause.min() >= 0), *spells.units.remarks
        self._remarks = tuple(filter(None, remarks))

    def __repr__(self) -> str:
        count = np.count_nonzero(self._spells.times.is_first)
        return f"CompetingRisks({count:,} spells, causes={list(self.causes)}, {self._data.hazard!r})"

    @property
    def causes(self) -> pd.Index:
        """The risks, in the order of the parameters' last axis."""
        return self._spells.causes

    @property
    def names(self) -> tuple[str, ...]:
        """The rows of `beta`."""
        return self._design.names

    @property
    def data(self) -> DurationData | HistoryData:
        """The arrays that `loglik` takes. Their fields are private."""
        return replace(self._data, labels=ParameterLabels.of(self._like()))

    @staticmethod
    def loglik(params: Params | Estimates, data: DurationData | HistoryData) -> Array:
        """Return the log-likelihood of each spell, or of each group that shares frailties, for `jm.mle`."""
        estimation.check_hazard(params, data.hazard, bool(data.nodes))
        values = params_of(params) if data.labels is None else data.labels.aligned(params)
        return likelihood.loglik(values, replace(data, labels=None))

    @staticmethod
    def covariances(params: Params | Estimates) -> dict[str, Array]:
        """`{"frailty": root @ root.T}`, for `fit.derive`."""
        return estimation.covariances(params.params if isinstance(params, Estimates) else params)

    def _start(self, weights: np.ndarray) -> Labelled:
        return estimation.default_start(self._design, self.causes, self._spells.rates(weights), self._family)

    def _like(self) -> Labelled:
        """Values with the parameters' labels."""
        return self._start(np.ones(len(self._spells.cause)))

    def _check_fit(self, fit: Estimates) -> None:
        check_fit(fit, self._like())
        estimation.check_hazard(fit, self._data.hazard, bool(self._data.nodes))

    def _weights(self, fit: Estimates) -> np.ndarray:
        """Return the fit's weight for each row."""
        units = self._spells.units
        return fitted_weights(fit, units.table[0].index, units.table[1])[units.codes]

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
            A fit whose `params` has `"beta"` (columns, causes), and where the model has them `"shape"`; `"gamma"`;
            `"baseline"` (breaks, causes), the log hazard after each break less that before the first; and
            `"frailty_root"`, the lower-triangular root of the frailties' covariance.
        """
        spells, data = self._spells, self._data
        sampled = (options.pop(name) for name in ("weights", "weight_kind", "cluster", "sample"))
        rows = spells.units.sampled(*sampled, cov=options["cov"])  # type: ignore[misc]
        if isinstance(options["starts"], list | tuple):
            like = self._like()
            others = [align_params(other, like, "each of starts") for other in options["starts"]]
            options["starts"] = [{name: other[name] for name in like} for other in others]
        first = starting_values(self._start(rows.multipliers[spells.units.codes]), {}, start, fixed)
        fit = fit_problem(Likelihood(likelihood.loglik, first, smoothness="smooth"), data, weights=rows, **options)
        fit = estimation.with_zeros_remarked(estimation.with_positive_signs(fit)).with_remarks(*self._remarks)
        if data.nodes and fit.converged:
            fit = estimation.with_quadrature_checked(fit, data, rows.multipliers)
        hazard = {"hazard": data.hazard, "frailty": bool(data.nodes)}
        return fit.with_description(estimation.title(data.hazard, bool(data.nodes)), specification=hazard)

    def _aligned(self, params: Params | Estimates) -> dict[str, Any]:
        values = dict(align_params(params, self._like()))
        estimation.check_hazard(params, self._data.hazard, bool(self._data.nodes))
        return values

    def _matrix(self, table: Any) -> np.ndarray:
        """Return the covariates of a table, or those with which each fitted spell starts."""
        if table is not None:
            return self._design.apply(as_table(table, self._formula))
        is_first = self._spells.times.is_first
        return self._design.matrix if is_first.all() else self._design.matrix[is_first]

    def _arguments(self, params: Params | Estimates, times: Any, table: Any) -> tuple[Any, ...]:
        design, times = self._matrix(table), prediction.as_times(times)
        check_entries({"rows": len(design), "times": len(times), "causes": len(self.causes)}, "Give fewer times.")
        return self._aligned(params), self._family, design, times

    def incidence(self, params: Params | Estimates, times: Any, table: Any = None) -> Array:
        """Return the probability of having ended by each cause, with shape (rows, times, causes).

        Each row's covariates are held from time zero, and any frailty is integrated out.

        Args:
            params: A fit, or any parameters.
            times: Zero or more. They may be traced, as under `jax.grad`.
            table: The covariates. The default is the spells fitted, each with the covariates of its first row.
        """
        return prediction.incidence(*self._arguments(params, times, table))

    def survival(self, params: Params | Estimates, times: Any, table: Any = None) -> Array:
        """Return the probability of not having ended, with shape (rows, times). The arguments are as in `incidence`."""
        return predictions.survival(*self._arguments(params, times, table))

    def predict(self, fit: Estimates, times: Any, table: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Survival and each cause's incidence, averaged over the rows of `table` or else of the fit, with intervals.

        An interval is normal in the log odds, so it stays between zero and one.
        """
        self._check_fit(fit)
        design = self._matrix(table)
        weights = self._weights(fit)[self._spells.times.is_first] if table is None else np.ones(len(design))
        return self._predict(fit, times, design, weights, level)

    def _predict(
        self, fit: Estimates, times: Any, design: np.ndarray, weights: np.ndarray, level: float
    ) -> pd.DataFrame:
        table = prediction.averages(fit, self._aligned, self._family, design, times, weights, level)
        outcomes = [self._spells.survival, *self.causes]
        return table.set_axis(pd.MultiIndex.from_product([outcomes, np.ravel(times)], names=["outcome", "time"]))
