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

_MOST_POINTS = 20_000  # combinations of quadrature nodes, over all the frailties


class CompetingRisks(Model):
    """A model of spells that end by the first of several risks, or are censored before they end.

    A risk's hazard is the rate at which it ends the spells that have lasted until time t. The default is the Burr
    hazard, in which `x` is a spell's covariates and each risk has its own `beta`, `shape` and `gamma`:

        hazard(t) = k * shape * t**(shape - 1) / (1 + gamma**2 * k * t**shape)
        log k = x @ beta + frailty

    A frailty is an unobserved normal term that makes some spells riskier than others. It is zero unless you ask for it.

    A method whose argument is named `params` takes a fit, as in `model.survival(fit, [30, 365])`, and checks that the
    fit's labels are this model's. It also takes a dict of parameters, and is then a pure JAX function for `fit.derive`.

    Args:
        table: A DataFrame or a file's path, with a row for each spell, or several rows if `spell` is given.
        formula: The covariates, such as `"age + C(sex)"`. Each gets a coefficient for each risk. A formula is run as
            Python code.
        time: The column of durations. For ends known only to lie between two times, give a pair of columns, as in
            `("low", "high")`. A censored spell is known to have lasted until `low`, and its `high` may be empty.
            An empty lower limit is read as zero.
        event: The column that says which cause ended each spell. None means that there is one risk, which ends every
            spell that has an upper limit or an exact time.
        hazard: `"burr"`; `"weibull"`, with gamma zero; `"loglogistic"`, with gamma one; `"exponential"`, the Weibull
            with shape one; or `"piecewise"`, which is `k` times a constant that changes at each of `breaks`.
        frailty: Whether each spell has a normal frailty for each risk. A spell's frailties may be correlated.
        censored: The value of `event` for a spell that had not ended, or None if no spell is censored. For a labelled
            Stata variable, give the code or the label.
        nodes: The number of quadrature nodes with which to integrate over each frailty. The default is 31 for one risk,
            13 for two, 7 for three and 5 for more.
        missing: `"raise"`, or `"drop"` to leave out a row that lacks a value, and any later rows of its spell.
        entry: The column of times from which each row is observed, counted like `time` from the start of its spell.
            The likelihood is conditional on lasting until entry. With frailties, the covariates of a spell's first row
            are taken to have held before entry, and a spell of several rows needs `spell`.
        spell: A column that labels the spells, for covariates that change. Each row holds from its `entry`, or else
            from the end of the spell's previous row, until its `time`. Only the last row has an event. In a gap
            between rows, the spell is not at risk.
        group: A column of groups, such as families, whose spells share their frailties. It implies `frailty=True`.
        breaks: The times at which a piecewise-constant hazard changes, in rising order.

    Examples:
        These four spells last 10 periods in all. Cause 1 ends two of them, and cause 2 ends one.

        >>> from jaxmatch.models import duration
        >>> spells = pd.DataFrame({"time": [1.0, 2.0, 3.0, 4.0], "event": [1, 2, 1, 0]})  # 0 is censored
        >>> model = duration.CompetingRisks(spells, hazard="exponential")
        >>> fit = model.fit()
        >>> np.exp(fit.params["beta"]).round(3).tolist()  # each cause's constant hazard
        [[0.2, 0.1]]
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
        """The labels of the risks, in the order of the last axis of every parameter."""
        return self._spells.causes

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the covariates, in the order of the rows of `beta`."""
        return self._design.names

    @property
    def data(self) -> DurationData | HistoryData:
        """The arrays to pass to `loglik` as its second argument. Their fields are private."""
        return replace(self._data, labels=ParameterLabels.of(self._like()))

    @staticmethod
    def loglik(params: Params | Estimates, data: DurationData | HistoryData) -> Array:
        """Return the log-likelihood of each spell, as a pure JAX function for `jm.mle` or `jm.Joint`.

        A spell with an exact time contributes its log probability of lasting that long, plus the log hazard of any
        cause that ended it. Frailties are integrated out.

        Args:
            params: A fit, or a dict of the parameters. Entries that the model does not use are ignored.
            data: The model's `data`.

        Returns:
            A log-likelihood for each spell, or for each group if the spells of a group share their frailties.

        Examples:
            >>> from jaxmatch.models import duration
            >>> spells = pd.DataFrame({"time": [1.0, 2.0, 3.0, 4.0], "event": [1, 2, 1, 0]})  # 0 is censored
            >>> model = duration.CompetingRisks(spells, hazard="exponential")
            >>> model.loglik({"beta": np.zeros((1, 2))}, model.data).tolist()  # two hazards of 1 give -2 * time
            [-2.0, -4.0, -6.0, -8.0]
        """
        estimation.check_hazard(params, data.hazard, bool(data.nodes))
        values = params_of(params) if data.labels is None else data.labels.aligned(params)
        return likelihood.loglik(values, replace(data, labels=None))

    @staticmethod
    def covariances(params: Params | Estimates) -> dict[str, Array]:
        """Return the covariance matrix of the frailties, `frailty_root @ frailty_root.T`.

        `fit.derive(model.covariances)` gives the matrix with standard errors.

        Args:
            params: A fit, or a dict of the parameters.

        Returns:
            A dict whose entry `"frailty"` has shape (causes, causes). The dict is empty if there are no frailties.

        Examples:
            >>> from jaxmatch.models import duration
            >>> root = np.array([[2.0, 0.0], [1.0, 1.0]])
            >>> duration.CompetingRisks.covariances({"frailty_root": root})["frailty"].tolist()
            [[4.0, 2.0], [2.0, 2.0]]
        """
        return estimation.covariances(params.params if isinstance(params, Estimates) else params)

    def _start(self, weights: np.ndarray) -> Labelled:
        return estimation.default_start(self._design, self.causes, self._spells.rates(weights), self._family)

    def _like(self) -> Labelled:
        """Return a template of the parameters, which has their shapes and labels."""
        return self._start(np.ones(len(self._spells.cause)))

    def _check_fit(self, fit: Estimates) -> None:
        check_fit(fit, self._like())
        estimation.check_hazard(fit, self._data.hazard, bool(self._data.nodes))

    def _weights(self, fit: Estimates) -> np.ndarray:
        """Return the fit's weight for each row."""
        units = self._spells.units
        return fitted_weights(fit, units.table[0].index, units.table[1])[units.codes]

    def problem(self, start: Params | Estimates | None = None, *, fixed: Mapping[str, Any] | None = None) -> Likelihood:
        """Return the maximum-likelihood problem, for `jm.estimate(problem, model.data)`.

        Args:
            start: Starting values for any of the parameters, or an earlier fit. By default, each hazard's scale starts
                at the cause's number of events per unit of time at risk.
            fixed: Values to hold, by a parameter's name or an entry's label, such as `{"gamma[2]": 0}`.

        Returns:
            A `jm.Likelihood`.

        Examples:
            >>> from jaxmatch.models import duration
            >>> spells = pd.DataFrame({"time": [1.0, 2.0, 3.0, 4.0], "event": [1, 2, 1, 0]})  # 0 is censored
            >>> model = duration.CompetingRisks(spells, hazard="exponential")
            >>> result = jm.estimate(model.problem(), model.data)
            >>> np.exp(result.params["beta"]).round(3).tolist()  # 2 events and 1 event in 10 periods
            [[0.2, 0.1]]
        """
        return Likelihood(self.loglik, starting_values(self._like(), {}, start, fixed), smoothness="smooth")

    @with_fit_options("devices")
    def fit(
        self, start: Params | Estimates | None = None, *, fixed: Mapping[str, Any] | None = None, **options: Any
    ) -> Fit:
        """Estimate the hazards by maximum likelihood.

        Args:
            start: Starting values for any of the parameters, or an earlier fit, such as that of a simpler hazard.
            fixed: Values to hold, by a parameter's name or an entry's label, such as `{"gamma[2]": 0}`.

        Returns:
            A `jm.Fit`. Its `params` always has `"beta"`, the effects on `log k`, with shape (covariates, causes).
            Depending on the hazard, it has each cause's `"shape"` and `"gamma"`. A piecewise hazard has `"baseline"`,
            with shape (breaks, causes): the log hazard after each break, less the log hazard before the first break.
            A model with frailties has `"frailty_root"`, the lower-triangular square root of their covariance matrix.

        Examples:
            >>> from jaxmatch.models import duration
            >>> spells = pd.DataFrame({"time": [1.0, 2.0, 3.0, 4.0], "event": [1, 2, 1, 0]})  # 0 is censored
            >>> model = duration.CompetingRisks(spells, hazard="exponential")
            >>> fit = model.fit()
            >>> print(fit.tidy()[["estimate", "std_error"]].round(3))  # log(2 / 10) and log(1 / 10)
                                estimate  std_error
            parameter
            beta[Intercept, 1]    -1.609      0.707
            beta[Intercept, 2]    -2.303      1.000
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
        """Return each cause's cumulative incidence: the probability that the cause has ended a spell by a given time.

        Each row's covariates are held constant from time zero, and any frailties are integrated out.

        Args:
            params: A fit, or a dict of the parameters.
            times: The times since the start of the spell, each zero or more. `jax.grad` can differentiate in them.
            table: A table of covariates. The default is the fitted spells, each with the covariates of its first row.

        Returns:
            An array of shape (rows, times, causes).

        Examples:
            >>> from jaxmatch.models import duration
            >>> spells = pd.DataFrame({"time": [1.0, 2.0, 3.0, 4.0], "event": [1, 2, 1, 0]})  # 0 is censored
            >>> model = duration.CompetingRisks(spells, hazard="exponential")
            >>> params = {"beta": np.log([[0.2, 0.1]])}
            >>> model.incidence(params, [100])[0, 0].round(3).tolist()  # in the end, cause 1 ends two spells in three
            [0.667, 0.333]
        """
        return prediction.incidence(*self._arguments(params, times, table))

    def survival(self, params: Params | Estimates, times: Any, table: Any = None) -> Array:
        """Return the probability that a spell has not ended by a given time.

        Each row's covariates are held constant from time zero, and any frailties are integrated out.

        Args:
            params: A fit, or a dict of the parameters.
            times: The times since the start of the spell, each zero or more. `jax.grad` can differentiate in them.
            table: A table of covariates. The default is the fitted spells, each with the covariates of its first row.

        Returns:
            An array of shape (rows, times).

        Examples:
            >>> from jaxmatch.models import duration
            >>> spells = pd.DataFrame({"time": [1.0, 2.0, 3.0, 4.0], "event": [1, 2, 1, 0]})  # 0 is censored
            >>> model = duration.CompetingRisks(spells, hazard="exponential")
            >>> params = {"beta": np.log([[0.2, 0.1]])}
            >>> model.survival(params, [0, 1])[0].round(3).tolist()  # exp(-0.3 * time)
            [1.0, 0.741]
        """
        return predictions.survival(*self._arguments(params, times, table))

    def predict(self, fit: Estimates, times: Any, table: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return average survival and each cause's average cumulative incidence, with confidence intervals.

        Each interval is built on the log odds, so it stays between zero and one.

        Args:
            fit: A fit of this model.
            times: The times since the start of the spell, each zero or more.
            table: A table of covariates, over whose rows to average. The default is the fitted spells, with the fit's
                weights and the covariates of each spell's first row.
            level: The confidence level of the intervals.

        Returns:
            A table with a row for each outcome and time, and the columns `estimate`, `std_error`, `ci_low` and
            `ci_high`. The outcomes are `"survival"` and the causes, and at each time they sum to one.

        Examples:
            >>> from jaxmatch.models import duration
            >>> spells = pd.DataFrame({"time": [1.0, 2.0, 3.0, 4.0], "event": [1, 2, 1, 0]})  # 0 is censored
            >>> model = duration.CompetingRisks(spells, hazard="exponential")
            >>> fit = model.fit()
            >>> print(model.predict(fit, [1]).round(3))  # survival is exp(-0.3)
                           estimate  std_error  ci_low  ci_high
            outcome  time
            survival 1        0.741      0.128   0.435    0.914
            1        1        0.173      0.111   0.044    0.489
            2        1        0.086      0.082   0.012    0.423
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
