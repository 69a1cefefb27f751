"""Structural models of matching and family choice on JAX.

The public interface is the names in `__all__`, here, in `jaxmatch.mechanisms` and in each package of `jaxmatch.models`.
"""

import importlib as _importlib
import os as _os
import typing as _typing

import jax as _jax

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

if _typing.TYPE_CHECKING:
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
        Model,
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
    from jaxmatch.parallel.pools import process_pool
    from jaxmatch.report.checkpoints import Interrupted
    from jaxmatch.report.latex import Latex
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
    "process_pool",
    "profile",
    "published",
    "read_table",
    "root",
    "stack",
    "stock_wright",
    "wild_bootstrap",
]

# The modules of the names that are not from `inference`.
_HOMES = {
    "errors": ("ConvergenceWarning", "IdentificationWarning", "InputError", "JaxmatchWarning"),
    "frames.files": ("read_table",),
    "frames.formulas": ("Design", "design"),
    "numerics.guarded": ("logsumexp",),
    "numerics.solvers": ("Solution", "fixed_point", "root"),
    "parallel.compilation_cache": ("cache_compilations",),
    "parallel.pools": ("process_pool",),
    "report.checkpoints": ("Interrupted",),
    "report.latex": ("Latex",),
    "report.summary": ("Summary",),
    "report.tables": ("Table",),
}

if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> _typing.Any:
        """Import the library at its first use, so that `jaxmatch --help` need not wait for it."""
        if name not in (*__all__, "errors", "inference"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        inference = _importlib.import_module("jaxmatch.inference")
        if name in __all__:
            home = next((f"jaxmatch.{module}" for module, names in _HOMES.items() if name in names), None)
            globals()[name] = getattr(inference if home is None else _importlib.import_module(home), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
