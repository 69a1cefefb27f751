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
from jaxmatch.inference.estimators.maximum_likelihood import lr_test, mle
from jaxmatch.inference.estimators.method_of_moments import gmm
from jaxmatch.inference.estimators.profile_likelihood import Profile, profile
from jaxmatch.inference.estimators.regression import iv
from jaxmatch.inference.optimize.lbfgsb import LBFGSB
from jaxmatch.inference.optimize.optax_steps import LBFGS, Adam
from jaxmatch.inference.optimize.trust_region import EM, TrustRegion
from jaxmatch.inference.parameters.constraints import Covariance, Fixed, Interval, Positive, Simplex
from jaxmatch.inference.problem.composition import Joint, Mixture
from jaxmatch.inference.resampling.bootstrap import Bootstrap, bootstrap
from jaxmatch.inference.resampling.monte_carlo import MonteCarlo, monte_carlo
from jaxmatch.inference.results.comparison import compare, plot_coefficients
from jaxmatch.inference.results.diagnostics import Diagnostics
from jaxmatch.inference.results.estimates import Estimates, stack
from jaxmatch.inference.results.fit import Fit
from jaxmatch.inference.results.hypotheses import ChiSquaredTest
from jaxmatch.inference.results.loading import load
from jaxmatch.numerics.guarded import logsumexp
from jaxmatch.numerics.solvers import Solution, fixed_point, root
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
    "Estimates",
    "Fit",
    "Fixed",
    "IdentificationWarning",
    "InputError",
    "Interrupted",
    "Interval",
    "JaxmatchWarning",
    "Joint",
    "Mixture",
    "MonteCarlo",
    "Positive",
    "Profile",
    "Simplex",
    "Solution",
    "Summary",
    "Table",
    "TrustRegion",
    "bootstrap",
    "compare",
    "design",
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
