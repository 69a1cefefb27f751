"""Sampling variance, kept as a sum of linear terms in scores so that it can be recombined after a fit.

An estimate's error is `sum over terms of loading @ (weighted sum of a source's scores)`. The delta method multiplies
the loadings. A fit that takes an earlier fit as input adds that fit's terms, which is the stacking of their estimating
equations (Newey and McFadden 1994, section 6).

A variance is computed as a square-root factor. Forming the matrix would square its condition number, and a function of
collinear estimates, such as a cubic in calendar years, would then have no correct digit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxmatch.errors import InputError, warn
from jaxmatch.frames.rows import Rows
from jaxmatch.inference.covariance import dependence
from jaxmatch.numerics.factors import signed_roots

CORRECTIONS = ("none", "clusters", "full")


@dataclass(frozen=True, eq=False)
class ScoreSource:
    """One estimator's scores, and the rule for the variance of their sum."""

    scores: np.ndarray | None  # (rows used, m), before weighting
    rows: Rows
    kind: str  # "robust", or the name of a rule whose result is `assumed`
    assumed: np.ndarray | None = None  # (m, m) variance of the sum under the model, as for "hessian" or "unadjusted"
    correction: str = "clusters"
    estimated: int = 0  # parameters and absorbed effects, for the full correction
    extra: float = 0.0  # independent noise, as a fraction of the source's own variance
    absorbed: Sequence[np.ndarray] = ()  # each effect's codes, since those nested in clusters are not counted

    @property
    def is_sandwich(self) -> bool:
        return self.kind == "robust"

    @cached_property
    def adds_no_variance(self) -> bool:
        """Whether the rows add no variance, as in minimum distance."""
        return self.assumed is None and self.scores is not None and not (self.scores[:99].any() or self.scores.any())

    @property
    def is_formed(self) -> bool:
        """Whether only the covariance matrix is known and not a factor, as in a version 1 file without scores."""
        return self.scores is None and self.assumed is not None and bool(np.triu(self.assumed, 1).any())

    def degrees_factor(self, clusters: Sequence[np.ndarray] = ()) -> float:
        """Return the small-sample factor n / (n - k), or (n - 1) / (n - k) with clusters, if `correction` is "full"."""
        if self.correction != "full":
            return 1.0
        n, estimated = self.rows.n_obs, self.estimated
        if clusters and self.absorbed:
            from jaxmatch.inference.covariance.absorbed_effects import count_effects, count_unnested

            used = self.rows.multipliers > 0
            effects, ways = ([way[used] for way in part] for part in (self.absorbed, clusters))
            estimated += count_unnested(effects, ways) - count_effects(effects)
        return (n - bool(clusters)) / (n - estimated) if n > estimated else np.nan


Term = tuple[ScoreSource, np.ndarray]


@dataclass(frozen=True, eq=False)
class Variance:
    """The sampling variance of `size` estimates, as a sum of terms. Each pairs a source of scores with a loading."""

    terms: tuple[Term, ...]
    size: int
    must_invert: bool = False  # as for a test or a weight matrix, so that no direction may be left without variance

    def mapped(self, jacobian: np.ndarray) -> Variance:
        """Return the variance of functions of the estimates that have this Jacobian, by the delta method."""
        terms = tuple((source, jacobian @ loading) for source, loading in self.terms)
        return Variance(terms, len(jacobian))

    def __add__(self, other: Variance) -> Variance:
        merged: dict[ScoreSource, np.ndarray] = {}
        for source, loading in self.terms + other.terms:
            merged[source] = merged.get(source, 0.0) + loading
        return Variance(tuple(merged.items()), self.size)

    def uncorrected(self) -> Variance:
        """Return this variance without the factor G / (G - 1) of `correction="clusters"`.

        The full correction is kept, because with many absorbed effects it is far from 1.
        """
        terms = ((replace(s, correction="none") if s.correction == "clusters" else s, m) for s, m in self.terms)
        return Variance(tuple(terms), self.size)

    @property
    def samples(self) -> list[str]:
        return [terms[0][0].rows.sample for terms in self._samples()]

    def _samples(self) -> list[list[Term]]:
        """Return the terms grouped by the sample that they come from."""
        terms = [term for term in self.terms if not term[0].adds_no_variance] or self.terms
        names = dict.fromkeys(source.rows.sample for source, _ in terms)
        return [[term for term in terms if term[0].rows.sample == name] for name in names]

    @cached_property
    def _factored(self) -> tuple[np.ndarray, bool]:
        """The square-root factor of the covariance, and whether a two-way clustered variance had to be repaired."""
        noise = [(source.extra, [(source, loading)]) for source, loading in self.terms if source.extra]
        added, subtracted, was_indefinite = [np.zeros((self.size, 0))], [np.zeros((self.size, 0))], False
        for share, terms in [(1.0, terms) for terms in self._samples()] + noise:
            (source, loading), *others = terms
            if source.assumed is not None and not others:  # which may be a correction, and negative in places
                roots = signed_roots(source.assumed)
                positive, negative = (np.sqrt(share * source.degrees_factor()) * loading @ root for root in roots)
                added, subtracted = [*added, positive], [*subtracted, negative]
            else:
                factor, is_indefinite = _factor(terms, self.must_invert)
                added.append(np.sqrt(share) * factor)
                was_indefinite |= is_indefinite
        factor, negative = np.hstack(added), np.hstack(subtracted)
        if negative.any() and np.isfinite(factor).all():
            factor, negative = dependence.difference(factor, negative)
            factor = dependence.without_negative_part(factor, negative) if negative.any() else factor
        return factor, was_indefinite

    @property
    def was_indefinite(self) -> bool:
        """Whether a two-way clustered variance was negative in some direction, and had to be repaired."""
        return any(len(source.rows.clusters) == 2 for source, _ in self.terms) and self._factored[1]

    def factor(self) -> np.ndarray:
        """Return F with `F @ F.T` the covariance. Estimators that share a sample get a joint sandwich."""
        return self._factored[0]

    def matrix(self) -> np.ndarray:
        return self.factor() @ self.factor().T

    def warn_if_indefinite(self, subject: str = "the estimates") -> str:
        """Warn if a two-way clustered variance had to be repaired. Return the warning, or nothing."""
        if not self.was_indefinite:
            return ""
        message = "The two-way clustered covariance has negative eigenvalues, which were set to zero."
        if self.must_invert:
            message = (
                f"The two-way clustered variance of {subject} is not positive definite, so the sum of the two one-way "
                "variances is used, which errs on the large side."
            )
        warn(message := f"{message} Clusters may be too few: consider clustering one way.")
        return message

    def degrees_of_freedom(self) -> float:
        """Return the degrees of freedom for a t distribution: the fewest among the sources of scores."""
        sources = [source for terms in self._samples() for source, _ in terms if source.rows.count]
        return min((degrees_left(s.rows, s.estimated) for s in sources if not s.adds_no_variance), default=np.inf)

    def describe(self) -> str:
        """Return the name of the covariance, as a summary shows it."""
        texts = []
        for terms in self._samples():
            source = _lead(terms)
            rows, text = source.rows, source.kind if len(terms) == 1 else "robust"
            if counts := " and ".join(f"{count:,}" for count in rows.cluster_counts()):
                is_summed = any(own.rows._sums_ways for own, _ in terms)
                text = f"clustered ({counts} clusters{', one-way variances summed' * is_summed})"
            elif rows.lags is not None:
                lags = max(own.rows.lags or 0 for own, _ in terms)
                text = f"Newey-West ({lags} lag{'s' * (lags != 1)}{' within units' * (rows.units is not None)})"
            texts.append(text + (f", across {len(terms)} fits" if len(terms) > 1 else ""))
        return "; ".join(filter(None, texts))


def degrees_left(rows: Rows, estimated: int) -> float:
    """Return G - 1 for G clusters, with the smaller G of two ways, and otherwise n - k."""
    return min(rows.cluster_counts()) - 1 if rows.clusters else rows.n_obs - estimated


def given(covariance: np.ndarray, name: str, samples: Sequence[str]) -> Variance:
    """Return the variance for a covariance matrix that comes without scores, such as a bootstrap's.

    It cannot be combined with a fit on any of the `samples`, since their covariance with it is not known.
    """
    size = len(covariance)
    terms = [(ScoreSource(None, Rows(0, sample=samples[0]), name, covariance, "none"), np.eye(size))]
    terms += [
        (ScoreSource(None, Rows(0, sample=other), "", np.zeros((0, 0)), "none"), np.zeros((size, 0)))
        for other in samples[1:]
    ]
    return Variance(tuple(terms), size)


def given_factor(factor: np.ndarray, name: str, samples: Sequence[str]) -> Variance:
    """Return the variance for the covariance `factor @ factor.T`, as `given` does, but without losing digits."""
    return given(np.eye(factor.shape[1]), name, samples).mapped(factor)


def _lead(terms: Sequence[Term]) -> ScoreSource:
    """Return the source whose clusters or lags apply to a whole sample.

    That is the latest step with clusters, or else the latest with lags, or else the latest of all.
    """
    return max((source for source, _ in terms), key=lambda s: (bool(s.rows.clusters), s.rows.are_dependent))


def _factor(terms: Sequence[Term], must_invert: bool) -> tuple[np.ndarray, bool]:
    """Return the factor of one sample's terms, and whether their two-way clustered variance was indefinite."""
    lead = _lead(terms)
    if any(source.scores is None for source, _ in terms):
        raise InputError(
            "Combining fits on one sample needs each row's scores, which a bootstrap, published estimates and a fit "
            'saved with scores=False do not have. Use the original fits, or mark an independent one with sample="name".'
        )
    # The factor is made for the scores, which most estimators keep well conditioned, unless the estimates are fewer.
    loading = np.hstack([own for _, own in terms])
    moves = loading.any(axis=1)
    inner, outer = np.eye(len(loading.T)), loading
    if np.count_nonzero(moves) < len(inner):
        inner, outer = loading[moves], 1.0 * (np.arange(len(loading))[:, None] == np.flatnonzero(moves))
    parts = np.hsplit(inner, np.cumsum([own.shape[1] for _, own in terms])[:-1])
    labels = [dependence.cluster_labels(s.rows, lead.rows) if lead.rows.clusters else () for s, _ in terms]
    steps = [  # each keeps its own small-sample factor
        dependence.Scores(np.asarray(s.scores), s.rows, part * np.sqrt(s.degrees_factor(ways)), s.correction != "none")
        for (s, _), part, ways in zip(terms, parts, labels, strict=True)
    ]
    if not lead.rows.clusters:
        return outer @ (dependence.independent if lead.rows.lags is None else dependence.serial)(steps), False
    added = dependence.one_way_sum(steps, labels)
    if len(lead.rows.clusters) == 1 or any(s.rows._sums_ways for s, _ in terms) or not np.isfinite(added).all():
        return outer @ added, False
    positive, negative = (outer @ part for part in dependence.two_way(steps, labels, added))
    if not negative.any():
        return positive, False
    return outer @ added if must_invert else dependence.without_negative_part(positive, negative), True
