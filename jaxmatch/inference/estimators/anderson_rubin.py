"""Anderson and Rubin's test, which is valid however weak the instruments are."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmatch.errors import InputError, listing, warn
from jaxmatch.inference.estimators.anderson_rubin_sets import AndersonRubin
from jaxmatch.inference.estimators.fitted_equation import check_hypothesis, check_regression, fitted_equation
from jaxmatch.inference.estimators.instrument_tests import InstrumentTests
from jaxmatch.inference.results.confidence_set import ConfidenceSet
from jaxmatch.inference.results.fit import Fit
from jaxmatch.inference.results.inverted_test import InvertedTest
from jaxmatch.limits import check_entries
from jaxmatch.numerics.factors import inverse_factor
from jaxmatch.parallel.threads import threads_for


def anderson_rubin(
    fit: Fit, table: Any, name: str | None = None, value: float = 0.0, *, level: float | None = 0.95
) -> InvertedTest:
    """Test an instrumented regressor's coefficient in a way that stays valid when the instruments are weak.

    If the coefficient of `w` is `value`, the excluded instruments do not explain `y - value * w`. The statistic is
    their F statistic in that regression, under the fit's covariance, correction and distribution (Anderson and Rubin
    1949). The confidence set may be an interval, two rays, the whole line, several pieces, or empty.

    With several instrumented regressors, the statistic is minimised over the coefficients that are not tested. Under
    `cov="unadjusted"` each of those takes away a degree of freedom, which gives the subvector test of Guggenberger,
    Kleibergen, Mavroeidis and Chen (2012). Under any other covariance the degrees of freedom stay those of the joint
    test of all the coefficients. The test is then conservative, and its minimum and its set are found numerically.

    Args:
        fit: A fit of `jm.iv` with instruments.
        table: The table that was fitted. A table that does not reproduce the fit is an error.
        name: The instrumented regressor. It may be left out if there is only one.
        value: The regressor's coefficient under the null hypothesis.
        level: The confidence level of the set, or None for the p-value alone.

    Returns:
        A `jm.InvertedTest`, with the F `statistic`, its `p_value`, and the `confidence_set` of values not rejected.

    Examples:
        In these simulated data the instrument is so weak that the set is unbounded.

        >>> z, error = np.random.default_rng(0).normal(size=(2, 200))
        >>> table = pd.DataFrame({"z": z, "w": 0.05 * z + error, "y": error + np.sin(np.arange(200))})
        >>> jm.anderson_rubin(jm.iv("y ~ [w ~ z]", table), table).confidence_set
        95% Anderson-Rubin set for w: (-inf, 0.338658] and [1.53806, inf)
    """
    check_regression(fit, "jm.anderson_rubin")
    name = _tested(fit, name)
    check_hypothesis(fit, name, value, level)
    with threads_for(fit._rows.used * len(fit._labels) ** 2):
        return _test(fit, table, name, float(value), level)


def _test(fit: Fit, table: Any, name: str, value: float, level: float | None) -> InvertedTest:
    factored, solution = fitted_equation(fit, table)
    source, distribution = fit._variance.terms[0][0], "normal" if fit._df == np.inf else "t"
    tests = InstrumentTests(factored, factored.equation.count_effects(), source.kind, source.correction, distribution)
    which = fit._labels.index(name)
    tested = factored.regressors[which]
    others = [i for i in np.r_[factored.endogenous] if i != tested]
    targets = np.column_stack([solution.residual, np.eye(len(solution.residual))[:, [tested, *others]]])
    lengths = np.linalg.norm(factored.triangle[factored.excluded.start :] @ targets, axis=0)
    if tests.is_saturated or not lengths[0] > 1e-14 * np.linalg.norm(factored.triangle[:, -1]):
        raise InputError(
            "The regressors or the instruments fit the outcome exactly, which leaves no variance to test with. Use "
            "more data or fewer instruments."
        )
    problem = _problem(tests, targets / lengths)
    estimate, unit, restrictions = float(fit._values[which]), float(lengths[0] / lengths[1]), problem.restrictions
    kind = "" if not others else "subvector " if problem.is_homoskedastic else "projected "
    method, found = f"{kind}Anderson-Rubin", None
    if level is not None:
        ends = problem.intervals(_critical_value(level, restrictions, tests.df))
        found = ConfidenceSet(name, method, level, tuple((estimate + unit * a, estimate + unit * b) for a, b in ends))
        if not ends:
            warn(
                f"The Anderson-Rubin test rejects every value of {name}, so the instruments contradict one another. "
                "That is evidence against the model, as in the J test. Check that each instrument is valid."
            )
    statistic = problem.statistic((value - estimate) / unit)
    chi_squared = f"chi2({restrictions})" + f" / {restrictions}" * (restrictions > 1)
    return InvertedTest(
        name=name,
        method=method,
        value=value,
        statistic=statistic / restrictions,
        reference=chi_squared if tests.df == np.inf else f"F({restrictions}, {tests.df:.10g})",
        p_value=tests.p_value(statistic, restrictions),
        confidence_set=found,
        converged=fit.converged,
    )


def _tested(fit: Fit, name: str | None) -> str:
    endogenous = [] if fit.first_stage is None else list(fit.first_stage.index)
    if not endogenous:
        raise InputError('This fit has no instruments to test with. Name them in brackets, as in "y ~ x + [w ~ z]".')
    if name is None and len(endogenous) > 1:
        raise InputError(f"Several regressors are instrumented. Give one of {listing(endogenous)} as `name`.")
    if isinstance(name, str) and name in fit._labels and name not in endogenous:
        raise InputError(
            f"{name} is exogenous, and the test is for an instrumented regressor. Give {listing(endogenous)} as `name`."
        )
    return endogenous[0] if name is None else name


def _problem(tests: InstrumentTests, targets: np.ndarray) -> AndersonRubin:
    """Return the instruments' sums with some combinations of the equation's columns, and their variance."""
    factored = tests.factored
    sums, rows = factored.triangle[factored.excluded] @ targets, factored.equation.rows
    check_entries({"rows": rows.used, "products with instruments": sums.size}, "Use fewer instruments.")
    variance = tests.variance(factored.unexplained(targets))
    factor = variance.factor().reshape(*sums.T.shape, -1)
    generic = np.tensordot(np.cos(np.arange(len(factor))), factor, 1)  # an error that is special in no way
    if len(inverse_factor(generic)) < len(sums):
        raise InputError(
            f"The variance of the {len(sums)} instruments' coefficients is singular, so they cannot be tested "
            "together. They may outnumber the clusters, or one may vary in a single cluster or row. Use fewer "
            "instruments, or cluster on a finer unit."
        )
    variance.warn_if_indefinite("the Anderson-Rubin test")
    fewest = min(rows.cluster_counts(), default=0)
    if 0 < fewest < 10 * len(sums):
        warn(
            f"With only {fewest} clusters for {len(sums)} instrument{'s' * (len(sums) > 1)}, the Anderson-Rubin test "
            "rejects too often. Use jm.wild_bootstrap."
        )
    return AndersonRubin(sums, factor, not variance.terms[0][0].is_sandwich)


def _critical_value(level: float, restrictions: int, df: float) -> float:
    from scipy.special import chdtri, fdtri

    return float(chdtri(restrictions, 1 - level) if df == np.inf else restrictions * fdtri(restrictions, df, level))
