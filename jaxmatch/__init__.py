"""Structural models of matching and family choice on JAX.

The public interface is the names in `__all__`, here, in `jaxmatch.mechanisms` and in each package of `jaxmatch.models`.
"""

import os as _os
import typing as _typing

import jax as _jax

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

from jaxmatch.errors import ConvergenceWarning, IdentificationWarning, InputError, JaxmatchWarning
from jaxmatch.frames.files import read_table
from jaxmatch.frames.formulas import Design, design
from jaxmatch.inference import (
    EM,
    LBFGS,
    LBFGSB,
    Adam,
    Bootstrap,
    ChiSquaredTest,
    ConfidenceSet,
    Covariance,
    Diagnostics,
    Draws,
    Estimate,
    Estimates,
    Fit,
    Fixed,
    FTest,
    Interval,
    InvertedTest,
    Joint,
    Likelihood,
    Mixture,
    Moments,
    MonteCarlo,
    NeweyWest,
    Optimizer,
    Positive,
    Profile,
    Simplex,
    TrustRegion,
    anderson_rubin,
    bootstrap,
    compare,
    estimate,
    fieller,
    gmm,
    iv,
    load,
    lr_test,
    mle,
    monte_carlo,
    plot_coefficients,
    profile,
    published,
    stack,
    stock_wright,
    wild_bootstrap,
)
from jaxmatch.numerics.guarded import logsumexp
from jaxmatch.numerics.solvers import Solution, fixed_point, root
from jaxmatch.parallel.compilation_cache import cache_compilations
from jaxmatch.report.checkpoints import Interrupted
from jaxmatch.report.latex import Latex
from jaxmatch.report.summary import Summary
from jaxmatch.report.tables import Table

if _typing.TYPE_CHECKING:
    from jaxmatch.inference import Model

__version__ = "0.1.0"

__all__ = [
    "EM",
    "LBFGS",
    "LBFGSB",
    "Adam",
    "Bootstrap",
    "ChiSquaredTest",
    "ConfidenceSet",
    "ConvergenceWarning",
    "Covariance",
    "Design",
    "Diagnostics",
    "Draws",
    "Estimate",
    "Estimates",
    "FTest",
    "Fit",
    "Fixed",
    "IdentificationWarning",
    "InputError",
    "Interrupted",
    "Interval",
    "InvertedTest",
    "JaxmatchWarning",
    "Joint",
    "Latex",
    "Likelihood",
    "Mixture",
    "Model",
    "Moments",
    "MonteCarlo",
    "NeweyWest",
    "Optimizer",
    "Positive",
    "Profile",
    "Simplex",
    "Solution",
    "Summary",
    "Table",
    "TrustRegion",
    "anderson_rubin",
    "bootstrap",
    "cache_compilations",
    "compare",
    "design",
    "estimate",
    "fieller",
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
    "published",
    "read_table",
    "root",
    "stack",
    "stock_wright",
    "wild_bootstrap",
]


if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> _typing.Any:
        """Import `Model` at its first use, since Equinox would add a twentieth to the time of every import."""
        if name != "Model":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from jaxmatch.inference import Model

        return Model

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
