"""What a fit keeps so that its covariance can be chosen again."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmatch.errors import InputError, check_choice
from jaxmatch.frames.periods import NeweyWest
from jaxmatch.frames.rows import Rows
from jaxmatch.inference.covariance.variance import CORRECTIONS, ScoreSource, Variance

NO_SAMPLE = "own error "  # starts the name of the sample for an added error that comes from no earlier fit


@dataclass(frozen=True, eq=False)
class CovarianceInputs:
    """The pieces from which a fit's covariance is computed.

    The estimates' error is `loading` times the sum of the `scores`, plus the error inherited from earlier fits.
    """

    scores: np.ndarray | None
    loading: np.ndarray  # (parameters, scores)
    rules: dict[str, np.ndarray]  # the variance of the summed scores under the model, by the name of the covariance
    inherited: Variance  # from the fits that were inputs
    estimated: int  # free parameters, and absorbed effects
    extra: float = 0.0
    absorbed: tuple[np.ndarray, ...] = ()  # each effect's codes

    @property
    def has_inputs(self) -> bool:
        """Whether any inherited error comes from an earlier fit."""
        return any(not source.rows.sample.startswith(NO_SAMPLE) for source, _ in self.inherited.terms)

    def variance(self, rows: Rows, cov: str | NeweyWest, correction: str) -> Variance:
        """Return the variance of the kind that `cov` names.

        Dependent rows, sampling weights in a likelihood, and earlier fits as inputs each force the sandwich instead.
        """
        if isinstance(cov, NeweyWest):
            if rows.lags is None:
                raise InputError("This estimator does not take jm.NeweyWest. Fit it, and then use fit.with_cov.")
            cov = "robust"
        check_choice("cov", cov, (*self.rules, "robust"))
        check_choice("correction", correction, CORRECTIONS)
        sampled = rows.weight_kind == "sampling" and cov != "unadjusted"
        if cov == "robust" or rows.are_dependent or sampled or self.has_inputs:
            if self.scores is None:
                raise no_scores()
            source = ScoreSource(
                self.scores, rows, "robust", None, correction, self.estimated, self.extra, self.absorbed
            )
            return Variance(((source, self.loading),), len(self.loading)) + self.inherited
        source = ScoreSource(
            self.scores, rows, cov, self.rules[cov], correction, self.estimated, self.extra, self.absorbed
        )
        return Variance(((source, self.loading),), len(self.loading)) + self.inherited


def no_scores() -> InputError:
    return InputError(
        "This fit has no scores, so its covariance cannot be changed. It was saved with scores=False, or its model "
        "worked the covariance out, as from the sampling of counts. Refit it with the covariance that you want."
    )
