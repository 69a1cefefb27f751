"""The wild cluster bootstrap of one coefficient in a linear regression."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import ConvergenceWarning, InputError, check_choice, check_count, warn
from jaxmatch.frames.rows import Rows
from jaxmatch.inference.estimators.fitted_equation import check_hypothesis, check_regression, fitted_equation
from jaxmatch.inference.resampling.wild_statistics import WildStatistics
from jaxmatch.inference.results.confidence_set import ConfidenceSet
from jaxmatch.inference.results.fit import Fit
from jaxmatch.inference.results.inverted_test import InvertedTest, accepted_intervals
from jaxmatch.limits import MOST_REPLICATES, check_entries, check_size
from jaxmatch.parallel.threads import threads_for

_MULTIPLIERS = {
    "rademacher": np.array([1.0, -1.0]),
    "webb": np.array([1.0, -1.0, 0.5**0.5, -(0.5**0.5), 1.5**0.5, -(1.5**0.5)]),
}
_FEW_CLUSTERS = 12  # with this many clusters or fewer, Rademacher multipliers give too few distinct samples
_TIE = 1e-8  # the relative difference within which two statistics are equal
# The values tested in the search for the set, in standard errors from the estimate.
_DISTANCES = np.r_[np.linspace(0, 6, 25), np.geomspace(6, 100, 16)[1:], np.geomspace(100, 1e6, 9)[1:]]
_METHOD = "wild cluster bootstrap"


def wild_bootstrap(
    fit: Fit,
    table: Any,
    name: str,
    value: float = 0.0,
    *,
    level: float | None = 0.95,
    replicates: int = 9999,
    multipliers: str = "auto",
    equal_tailed: bool = False,
    seed: int = 0,
) -> InvertedTest:
    """Test a regression coefficient by the wild cluster bootstrap, which stays reliable with few clusters.

    The model is estimated with the coefficient held at `value`. Each replicate multiplies all the residuals of a
    cluster by one random number, and computes the clustered t statistic again. For least squares this is the wild
    cluster restricted (WCR) bootstrap. For two-stage least squares it is Davidson and MacKinnon's (2010) wild
    restricted efficient (WRE) bootstrap, which also multiplies the first stage's residuals.

    Args:
        fit: A fit of `jm.iv` that is clustered one way.
        table: The table that was fitted. A table that does not reproduce the fit is an error.
        name: The coefficient's label.
        value: The coefficient's value under the null hypothesis.
        level: The confidence level of the set, or None to compute only the p-value.
        replicates: The number of random samples. If the clusters are so few that there are no more distinct samples
            than this, each distinct sample is used once instead.
        multipliers: The random numbers. `"rademacher"` draws 1 or -1. `"webb"` draws from six values: plus and minus
            the square roots of 1/2, 1 and 3/2. `"auto"` takes Webb's for 12 clusters or fewer.
        equal_tailed: Whether the p-value is twice the probability of the smaller tail. By default, the statistics'
            absolute values are compared.
        seed: The seed of the random multipliers.

    Returns:
        A `jm.InvertedTest`, with the t `statistic`, its `p_value`, and the `confidence_set` of values not rejected.

    Examples:
        In these simulated data from eight states, the true coefficient is 1. The test rejects zero.

        >>> rng = np.random.default_rng(0)
        >>> table = pd.DataFrame({"x": rng.normal(size=200), "state": np.arange(200) % 8})
        >>> table["y"] = table["x"] + rng.normal(size=200)
        >>> test = jm.wild_bootstrap(jm.iv("y ~ x", table, cluster="state"), table, "x")
        >>> test.p_value < 0.01, 1.0 in test.confidence_set
        (True, True)
    """
    check_regression(fit, "jm.wild_bootstrap")
    check_hypothesis(fit, name, value, level)
    check_size("replicates", replicates, MOST_REPLICATES)
    check_choice("multipliers", multipliers, ("auto", *_MULTIPLIERS))
    check_count("seed", seed, 0)
    if not isinstance(equal_tailed, bool | np.bool_):
        raise InputError(f"equal_tailed must be True or False, not {equal_tailed!r}.")
    with threads_for(fit._rows.used * len(fit._labels) ** 2):
        return _test(fit, table, name, float(value), level, int(replicates), multipliers, equal_tailed, seed)


def _test(
    fit: Fit,
    table: Any,
    name: str,
    value: float,
    level: float | None,
    replicates: int,
    multipliers: str,
    equal_tailed: bool,
    seed: int,
) -> InvertedTest:
    clusters = _cluster_codes(fit._rows)
    factored, solution = fitted_equation(fit, table)
    which = fit._labels.index(name)
    estimate, error = float(fit._values[which]), float(fit._errors[which])
    rounding = 1e-9 * math.sqrt(fit.objective) + 1e-14 * np.linalg.norm(factored.triangle[:, -1])
    if not error > rounding * np.linalg.norm(solution.loading[which]) / math.sqrt(fit.n_obs):
        raise InputError(
            f"The clustered standard error of {name} is zero, so there is no t statistic to bootstrap. The fit is "
            "exact, or the regressors fit each cluster's mean exactly. Cluster on a finer unit, or remove regressors."
        )
    draws, reference = _draws(int(clusters.max()) + 1, multipliers, replicates, seed)
    statistics = WildStatistics.of(factored, solution.residual, factored.regressors[which], clusters, draws)
    if not statistics.converged:
        warn("The absorbed effects could not be projected out of the bootstrap samples.", ConvergenceWarning)

    def p_value(distance: float) -> float:
        return _p_value(statistics.at(distance * error / statistics.unit), equal_tailed)

    found = None
    if level is not None:
        size = round(1 - level, 12) + 1e-13  # a p-value of exactly 0.05 rejects at 5%
        ends = accepted_intervals(lambda distance: size - p_value(distance), np.r_[-_DISTANCES, _DISTANCES], 1e-8)
        found = ConfidenceSet(
            name, _METHOD, level, tuple((estimate + error * a, estimate + error * b) for a, b in ends)
        )
        if ends == ((-math.inf, math.inf),) and len(draws) * size < 2:
            warn(
                f"With only {len(draws):,} samples, no value can be rejected at this level. Use more replicates, or "
                'multipliers="webb" if the clusters are very few.'
            )
    return InvertedTest(
        name=name,
        method=_METHOD,
        value=value,
        statistic=(estimate - value) / error,
        reference=reference,
        p_value=p_value((value - estimate) / error),
        confidence_set=found,
        converged=fit.converged and statistics.converged,
    )


def _cluster_codes(rows: Rows) -> np.ndarray:
    """Number the clusters that have weight, in order of appearance. Rows without weight join the first."""
    if len(rows.clusters) != 1:
        raise InputError(
            f"The wild cluster bootstrap needs a fit that is clustered one way, and this one is "
            f"{'clustered two ways' if rows.clusters else 'not clustered'}. Give jm.iv one cluster=, or pass "
            'fit.with_cov(cluster=table["state"]).'
        )
    codes, has_weight = np.zeros(rows.used, dtype=int), rows.multipliers > 0
    codes[has_weight] = pd.factorize(rows.clusters[0][has_weight])[0]
    return codes


def _draws(clusters: int, kind: str, replicates: int, seed: int) -> tuple[np.ndarray, str]:
    """Return (samples, clusters) multipliers, of which the first row is all ones, and their description."""
    kind = kind if kind != "auto" else "webb" if clusters <= _FEW_CLUSTERS else "rademacher"
    values = _MULTIPLIERS[kind]
    described = f"samples of {kind.capitalize()} multipliers for {clusters:,} clusters"
    if (count := len(values) ** min(clusters, 64)) <= replicates + 1:
        choices = np.arange(count)[:, None] // len(values) ** np.arange(clusters) % len(values)
        return values[choices], f"all {count:,} {described}"
    check_entries({"replicates": replicates, "clusters": clusters}, "Use fewer replicates.")
    choices = np.random.default_rng(seed).integers(len(values), size=(replicates + 1, clusters), dtype=np.uint8)
    choices[0] = 0
    return values[choices], f"{replicates:,} random {described}"


def _p_value(statistics: np.ndarray, equal_tailed: bool) -> float:
    """Return the share of statistics at least as extreme as the first. Ties and undefined ones count as extreme."""
    own = statistics[0]
    slack = _TIE * max(abs(own), 1.0)
    if equal_tailed:
        inside = max(np.count_nonzero(statistics < own - slack), np.count_nonzero(statistics > own + slack))
        return min(1.0, 2 * int(len(statistics) - inside) / len(statistics))
    return int(len(statistics) - np.count_nonzero(np.abs(statistics) < abs(own) - slack)) / len(statistics)
