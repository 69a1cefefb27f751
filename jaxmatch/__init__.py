"""Structural models of matching and family choice on JAX.

The public interface is the names in `__all__`, here, in `jaxmatch.mechanisms` and in each package of `jaxmatch.models`.
"""

import os as _os

import jax as _jax

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

from jaxmatch.errors import ConvergenceWarning, IdentificationWarning, InputError, JaxmatchWarning
from jaxmatch.frames.files import read_table
from jaxmatch.frames.formulas import Design, design
from jaxmatch.inference.estimators.maximum_likelihood import mle
from jaxmatch.inference.estimators.method_of_moments import gmm
from jaxmatch.inference.estimators.profile_likelihood import Profile, profile
from jaxmatch.inference.estimators.pure_estimation import estimate
from jaxmatch.inference.estimators.regression import iv
from jaxmatch.inference.model import Model
from jaxmatch.inference.optimize.adam import Adam
from jaxmatch.inference.optimize.em import EM
from jaxmatch.inference.optimize.lbfgs import LBFGS
from jaxmatch.inference.optimize.lbfgsb import LBFGSB
from jaxmatch.inference.optimize.optimizer import Optimizer
from jaxmatch.inference.optimize.trust_region import TrustRegion
from jaxmatch.inference.parameters.constraints import Covariance, Fixed, Interval, Positive, Simplex
from jaxmatch.inference.problem.composition import Joint, Mixture
from jaxmatch.inference.problem.problems import Likelihood, Moments
from jaxmatch.inference.resampling.bootstrap import Bootstrap, bootstrap
from jaxmatch.inference.resampling.monte_carlo import MonteCarlo, monte_carlo
from jaxmatch.inference.results.comparison import compare, plot_coefficients
from jaxmatch.inference.results.diagnostics import Diagnostics
from jaxmatch.inference.results.estimate import Estimate
from jaxmatch.inference.results.estimates import Estimates, stack
from jaxmatch.inference.results.fit import Fit
from jaxmatch.inference.results.hypotheses import ChiSquaredTest
from jaxmatch.inference.results.likelihood_ratio import lr_test
from jaxmatch.inference.results.loading import load
from jaxmatch.numerics.guarded import logsumexp
from jaxmatch.numerics.solvers import Solution, fixed_point, root
from jaxmatch.parallel.compilation_cache import cache_compilations
from jaxmatch.report.checkpoints import Interrupted
from jaxmatch.report.summary import Summary
from jaxmatch.report.tables import Table

__version__ = "0.1.0"

__all__ = [
    "EM",
    "LBFGS",
    "LBFGSB",
    "Adam",
    "Bootstrap",
    "ChiSquaredTest",
    "ConvergenceWarning",
    "Covariance",
    "Design",
    "Diagnostics",
    "Estimate",
    "Estimates",
    "Fit",
    "Fixed",
    "IdentificationWarning",
    "InputError",
    "Interrupted",
    "Interval",
    "JaxmatchWarning",
    "Joint",
    "Likelihood",
    "Mixture",
    "Model",
    "Moments",
    "MonteCarlo",
    "Optimizer",
    "Positive",
    "Profile",
    "Simplex",
    "Solution",
    "Summary",
    "Table",
    "TrustRegion",
    "bootstrap",
    "cache_compilations",
    "compare",
    "design",
    "estimate",
    "fixed_point",
    "gmm",
    "iv",
    "load",
    "logsumexp",
    "lr_test",
    "mle",
    "monte_carlo",
    "plot_coefficients",
    "profile",
    "read_table",
    "root",
    "stack",
]
