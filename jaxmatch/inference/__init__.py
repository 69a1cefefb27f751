"""Estimators and their results, and the tools for writing a model.

The names that every user needs are also in `jaxmatch` itself. The built-in models import nothing of this package but
the names in `__all__`.
"""

import typing as _typing

from jaxmatch.frames.periods import NeweyWest
from jaxmatch.frames.rows import Rows
from jaxmatch.inference.estimators.anderson_rubin import anderson_rubin
from jaxmatch.inference.estimators.fit_problem import fit_problem
from jaxmatch.inference.estimators.linear_equation import NamedColumns, Regression
from jaxmatch.inference.estimators.maximize import Maximizer, Maximum
from jaxmatch.inference.estimators.maximum_likelihood import mle
from jaxmatch.inference.estimators.method_of_moments import gmm
from jaxmatch.inference.estimators.profile_likelihood import Profile, profile
from jaxmatch.inference.estimators.pure_estimation import estimate
from jaxmatch.inference.estimators.regression import iv
from jaxmatch.inference.estimators.restricted import fit_restricted_regression
from jaxmatch.inference.estimators.stock_wright import stock_wright
from jaxmatch.inference.estimators.two_stage import fit_regression
from jaxmatch.inference.fit_options import with_fit_options
from jaxmatch.inference.loading import load
from jaxmatch.inference.optimize.adam import Adam
from jaxmatch.inference.optimize.em import EM
from jaxmatch.inference.optimize.lbfgs import LBFGS
from jaxmatch.inference.optimize.lbfgsb import LBFGSB
from jaxmatch.inference.optimize.optimizer import Optimizer
from jaxmatch.inference.optimize.trust_region import TrustRegion
from jaxmatch.inference.parameters.changes import changed_start
from jaxmatch.inference.parameters.constraints import Covariance, Fixed, Interval, Positive, Simplex
from jaxmatch.inference.parameters.labelled import (
    ParameterLabels,
    align_known_params,
    align_params,
    check_fit,
    labels_of,
    params_of,
    starting_values,
)
from jaxmatch.inference.problem.composition import Joint, Mixture
from jaxmatch.inference.problem.instrumented import InstrumentedMoments
from jaxmatch.inference.problem.problems import Likelihood, Moments
from jaxmatch.inference.problem.simulation import Draws
from jaxmatch.inference.problem.whole_numbers import call_on_columns
from jaxmatch.inference.resampling.bootstrap import Bootstrap, bootstrap
from jaxmatch.inference.resampling.model_units import Resampling
from jaxmatch.inference.resampling.monte_carlo import MonteCarlo, monte_carlo
from jaxmatch.inference.resampling.wild_bootstrap import wild_bootstrap
from jaxmatch.inference.results.auxiliary_fits import auxiliary_fits
from jaxmatch.inference.results.boundary_test import BoundaryTest, boundary_score_test
from jaxmatch.inference.results.comparison import compare, plot_coefficients
from jaxmatch.inference.results.confidence_set import ConfidenceSet
from jaxmatch.inference.results.diagnostics import Diagnostics
from jaxmatch.inference.results.estimate import Estimate
from jaxmatch.inference.results.estimates import Estimates, stack
from jaxmatch.inference.results.fieller import fieller
from jaxmatch.inference.results.fit import Fit
from jaxmatch.inference.results.fitted_rows import fitted_order, fitted_weights
from jaxmatch.inference.results.from_scores import fit_from_scores
from jaxmatch.inference.results.hypotheses import ChiSquaredTest, FTest
from jaxmatch.inference.results.inverted_test import InvertedTest
from jaxmatch.inference.results.likelihood_ratio import lr_test
from jaxmatch.inference.results.linearization import Linearization, fit_behind, linearize
from jaxmatch.inference.results.published import published
from jaxmatch.numerics.outputs import WarmStart

if _typing.TYPE_CHECKING:
    from jaxmatch.inference.model import Model

__all__ = [
    "EM",
    "LBFGS",
    "LBFGSB",
    "Adam",
    "Bootstrap",
    "BoundaryTest",
    "ChiSquaredTest",
    "ConfidenceSet",
    "Covariance",
    "Diagnostics",
    "Draws",
    "Estimate",
    "Estimates",
    "FTest",
    "Fit",
    "Fixed",
    "InstrumentedMoments",
    "Interval",
    "InvertedTest",
    "Joint",
    "Likelihood",
    "Linearization",
    "Maximizer",
    "Maximum",
    "Mixture",
    "Model",
    "Moments",
    "MonteCarlo",
    "NamedColumns",
    "NeweyWest",
    "Optimizer",
    "ParameterLabels",
    "Positive",
    "Profile",
    "Regression",
    "Resampling",
    "Rows",
    "Simplex",
    "TrustRegion",
    "WarmStart",
    "align_known_params",
    "align_params",
    "anderson_rubin",
    "auxiliary_fits",
    "bootstrap",
    "boundary_score_test",
    "call_on_columns",
    "changed_start",
    "check_fit",
    "compare",
    "estimate",
    "fieller",
    "fit_behind",
    "fit_from_scores",
    "fit_problem",
    "fit_regression",
    "fit_restricted_regression",
    "fitted_order",
    "fitted_weights",
    "gmm",
    "iv",
    "labels_of",
    "linearize",
    "load",
    "lr_test",
    "mle",
    "monte_carlo",
    "params_of",
    "plot_coefficients",
    "profile",
    "published",
    "stack",
    "starting_values",
    "stock_wright",
    "wild_bootstrap",
    "with_fit_options",
]


if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> _typing.Any:
        """Import `Model` at its first use, since Equinox would add a twentieth to the time of every import."""
        if name != "Model":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from jaxmatch.inference.model import Model

        return Model

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
