"""A test of one coefficient's value, with the set of all values that it does not reject."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

from jaxmatch.inference.results.confidence_set import ConfidenceSet


@dataclass(frozen=True, repr=False, kw_only=True)
class InvertedTest:
    """A test that a coefficient has a given value, with the confidence set of all values that are not rejected.

    `jm.wild_bootstrap` and `jm.anderson_rubin` return one.

    Attributes:
        name: The coefficient's label.
        method: The name of the test.
        value: The coefficient's value under the null hypothesis.
        statistic: The test statistic at that value.
        reference: The distribution that the statistic is compared with, such as `"chi2(3)"`.
        p_value: The probability of a statistic at least as extreme, under the null hypothesis.
        confidence_set: The values that the test does not reject, or None if the test was run with `level=None`.
        converged: Whether the fit, and everything computed for the test, converged.

    Examples:
        The true coefficient of price in these simulated data is -2.

        >>> z, error = np.random.default_rng(0).normal(size=(2, 500))
        >>> table = pd.DataFrame({"z": z, "price": z + error, "sales": -2 * (z + error) + error})
        >>> test = jm.anderson_rubin(jm.iv("sales ~ [price ~ z]", table), table, value=-2)
        >>> isinstance(test, jm.InvertedTest), bool(test.p_value > 0.05), -2 in test.confidence_set
        (True, True, True)
    """

    name: str
    method: str
    value: float
    statistic: float
    reference: str
    p_value: float
    confidence_set: ConfidenceSet | None
    converged: bool = True

    def __repr__(self) -> str:
        lines = [
            f"{self.method[0].upper()}{self.method[1:]} test of {self.name} = {self.value:g}: "
            f"statistic {self.statistic:.4f}, p = {self.p_value:.4f}",
            f"Compared with {self.reference}",
        ]
        lines += [] if self.confidence_set is None else [repr(self.confidence_set)]
        return "\n".join(lines if self.converged else ["NOT CONVERGED. Do not report these numbers.", *lines])


def accepted_intervals(
    excess: Callable[[float], float], points: Iterable[float], tolerance: float
) -> tuple[tuple[float, float], ...]:
    """Return the intervals on which `excess` is not positive.

    Its sign is taken to change at most once between neighbouring points, and never beyond the outermost.
    """
    from scipy.optimize import brentq

    signs = [(point, excess(point) <= 0) for point in sorted(set(points))]
    ends = [
        float(brentq(excess, low, high, xtol=tolerance, rtol=tolerance, maxiter=500))
        for (low, before), (high, after) in pairwise(signs)
        if before != after
    ]
    ends = [-math.inf] * int(signs[0][1]) + ends + [math.inf] * int(signs[-1][1])
    return tuple(zip(ends[::2], ends[1::2], strict=True))
