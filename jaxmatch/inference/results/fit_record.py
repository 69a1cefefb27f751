"""The fields that a `Fit` stores, and the properties that read them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.frames.rows import Rows
from jaxmatch.inference.covariance.inputs import CovarianceInputs
from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.results.diagnostics import Diagnostics
from jaxmatch.inference.results.estimates import Estimates
from jaxmatch.inference.results.hypotheses import ChiSquaredTest

TESTED_UNDER = "covariance of the tests"  # the key in `specification` for the covariance of the J and F tests
SHOWN = "shown: "  # the prefix of keys whose values the summary shows
GIVEN_DF = "degrees of freedom of the design"  # the key for the `df` of `with_given_covariance`


def independent(rows: Rows) -> Rows:
    """Return the rows without their clusters or Newey-West lags."""
    return replace(rows, clusters=(), lags=None, periods=None, units=None, _sums_ways=False)


class FitArguments(dict[str, Any]):
    """The arguments of a model's `fit`. Pickling drops them, because they may hold functions or an executor."""

    def __reduce__(self) -> tuple[Any, ...]:
        return FitArguments, ()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitRecord(Estimates):
    """The fields of a `Fit`, whose docstring describes the public ones."""

    method: str
    objective: float
    diagnostics: Diagnostics
    loglik: float | None = None
    j_test: ChiSquaredTest | None = None
    absorbed: tuple[str, ...] = ()
    r_squared: float | None = None
    residuals: np.ndarray | None = None
    first_stage: pd.DataFrame | None = None
    moments: pd.DataFrame | None = None
    sensitivity: pd.DataFrame | None = None
    weight_matrix: pd.DataFrame | None = None
    _rows: Rows
    _basis: CovarianceInputs
    _space: Space | None = None  # the constraints, where `params` are the parameters that were optimised
    _specification: Mapping[str, Any] = field(default_factory=dict)  # choices of a model that its labels do not show
    _arguments: FitArguments = field(default_factory=FitArguments)  # the options of a model's `fit`; not saved
    _memory: float | None = None  # the fit's memory limit in bytes; not saved

    @property
    def n_obs(self) -> float:
        """The number of observations. It counts the rows used, or sums their weights if those are frequencies."""
        return self._rows.n_obs

    @property
    def rows(self) -> Rows:
        """The rows that were fitted, with their positions in the table, their weights and their clusters."""
        return self._rows

    @property
    def specification(self) -> Mapping[str, Any]:
        """The model's settings that the labels do not show, such as a family of hazards. A saved fit keeps them."""
        return MappingProxyType(self._specification)

    @property
    def records_constraints(self) -> bool:
        """Whether the fit knows its parameters' constraints. Only such a fit can be the `start` of `jm.mle`."""
        return self._space is not None

    @property
    def score_loadings(self) -> np.ndarray:
        """The derivative of each estimate (row) with respect to each summed score (column).

        This matrix is the "bread" of the sandwich covariance. The scores are those of `score_variance`.
        """
        return self._basis.loading.copy()

    @property
    def noise_ratios(self) -> dict[str, float]:
        """For each label, the estimate's simulation noise divided by its standard error from sampling alone.

        The dict is empty unless the fit was made with `fresh_draws`.
        """
        noise, errors = self.diagnostics.simulation_noise, dict(zip(self._labels, self._errors, strict=True))
        sampling = {
            x: max(errors[x] ** 2 - self.diagnostics.adds_noise * noise[x] ** 2, errors[x] ** 2 / 1e4) for x in noise
        }
        return {x: float(noise[x] / sampling[x] ** 0.5) for x in noise if errors[x] > 0}

    @property
    def _earlier_covariance(self) -> str:
        """The name of the covariance behind the J test and the first stage, or "" if the fit still uses that one."""
        tested_under = self._specification.get(TESTED_UNDER, "")
        return tested_under if tested_under and tested_under != self._variance.describe() else ""
