"""The likelihood-ratio test."""

from __future__ import annotations

import numpy as np

from jaxmatch.errors import InputError, listing, warn
from jaxmatch.inference.results.diagnostics import SEPARATED
from jaxmatch.inference.results.fit import Fit
from jaxmatch.inference.results.hypotheses import ChiSquaredTest


def check_true_likelihood(fit: Fit, purpose: str) -> None:
    """Refuse a fit for which twice a log-likelihood difference is not chi-squared."""
    if not isinstance(fit, Fit) or fit.loglik is None:
        raise InputError(f"{purpose} needs a maximum-likelihood fit. Use fit.wald for other estimators.")
    if not fit.converged and fit.diagnostics.failure != SEPARATED:  # separation reaches the supremum, zero
        raise InputError(f"{purpose} needs a fit that converged.")
    if fit._rows.are_dependent or fit._rows.weight_kind == "sampling" or fit._basis.has_inputs:
        raise InputError(
            f"{purpose} is not valid with clusters, sampling weights or earlier steps, or under jm.NeweyWest. Use "
            f"fit.wald{' or jm.bootstrap' * (fit._rows.lags is None)}."
        )


def lr_test(restricted: Fit, full: Fit) -> ChiSquaredTest:
    """Test a restricted model against a fuller one that nests it, by the likelihood-ratio test.

    The statistic is `2 * (full.loglik - restricted.loglik)`. Its degrees of freedom are the difference in the number of
    identified free parameters. If the restriction puts a parameter on a bound, such as a variance of zero, the
    statistic is not chi-squared and the p-value is usually too large.

    Args:
        restricted: The maximum-likelihood fit with fewer free parameters.
        full: The fit with more free parameters, on the same observations.

    Returns:
        A `jm.ChiSquaredTest`.

    Raises:
        InputError: If a fit did not converge, or has clusters, Newey-West lags, sampling weights or earlier fits as
            inputs. The statistic is then not chi-squared.

    Examples:
        Test that a slope is zero. The slope lowers the sum of squared residuals from 26 to 10.

        >>> def loglik(p, data):
        ...     return -((data["y"] - p["constant"] - p["slope"] * data["x"]) ** 2) / 2
        >>> table = pd.DataFrame({"x": [0, 0, 1, 1], "y": [1.0, 3.0, 4.0, 8.0]})
        >>> full = jm.mle(loglik, {"constant": 0.0, "slope": 0.0}, table)
        >>> restricted = jm.mle(loglik, {"constant": 0.0, "slope": jm.Fixed(0.0)}, table)
        >>> jm.lr_test(restricted, full)
        Likelihood-ratio test: chi2(1) = 16.0000, p = 0.0001
    """
    for fit in (restricted, full):
        check_true_likelihood(fit, "A likelihood-ratio test")
    if not np.isclose(restricted.n_obs, full.n_obs, rtol=1e-12):
        raise InputError(
            f"The fits have {restricted.n_obs:,.0f} and {full.n_obs:,.0f} observations. Use the same ones."
        )
    first, second = restricted._rows, full._rows
    other_table = first.order and second.order and first.count == second.count and first.order[0] != second.order[0]
    is_aligned = first.count == second.count and tuple(first.order) == tuple(second.order)
    if other_table or (is_aligned and not np.array_equal(first.positions, second.positions)):
        raise InputError(
            "The fits use different rows, by their tables' indexes or the rows dropped. Use the same ones."
        )
    is_alike = restricted._labels == full._labels and (restricted._fixed & ~full._fixed).any()
    if is_alike and (only := full._fixed & ~restricted._fixed).any():
        warn(
            f"The fits may not be nested: the restricted one estimates {listing(np.array(full._labels)[only])}, which "
            "the full one holds. Refit with the same choice for those in both."
        )
    df = full._basis.estimated - restricted._basis.estimated
    if df <= 0:
        raise InputError(
            "The first fit must have fewer free parameters than the second. Pass the restricted one first."
        )
    statistic = 2 * (restricted.objective - full.objective)
    if statistic < -1e-6 - 1e-10 * abs(full.objective):
        raise InputError(
            "The restricted model fits better than the full one. Either they are not nested, or the full fit is at a "
            "local optimum: start it from the restricted estimates."
        )
    return ChiSquaredTest("Likelihood-ratio test", max(statistic, 0.0), df)
