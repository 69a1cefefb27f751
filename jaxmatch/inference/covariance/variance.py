"""Sampling variance, kept as a sum of linear terms in scores so that it can be recombined after a fit.

An estimate's error is `sum over terms of loading @ (weighted sum of a source's scores)`. The delta method multiplies
the loadings. A fit that takes an earlier fit as input adds that fit's terms, which is the stacking of their estimating
equations (Newey and McFadden 1994, section 6).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, warn
from jaxmatch.frames.checks import interaction_codes
from jaxmatch.frames.rows import Rows

CORRECTIONS = ("none", "clusters", "full")
_CHUNK = 65_536  # rows at a time, so that no second copy of a million scores is made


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

    def degrees_factor(self, clusters: Sequence[np.ndarray] = ()) -> float:
        """The small-sample factor for estimated parameters."""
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
    """The terms of the error in `size` estimates."""

    terms: tuple[Term, ...]
    size: int

    def mapped(self, jacobian: np.ndarray) -> Variance:
        return Variance(tuple((source, jacobian @ loading) for source, loading in self.terms), len(jacobian))

    def __add__(self, other: Variance) -> Variance:
        merged: dict[ScoreSource, np.ndarray] = {}
        for source, loading in self.terms + other.terms:
            merged[source] = merged.get(source, 0.0) + loading
        return Variance(tuple(merged.items()), self.size)

    def uncorrected(self) -> Variance:
        """Without the factor for the number of clusters alone. One for absorbed effects is more than small."""
        terms = ((replace(s, correction="none") if s.correction == "clusters" else s, m) for s, m in self.terms)
        return Variance(tuple(terms), self.size)

    @property
    def samples(self) -> list[str]:
        return [terms[0][0].rows.sample for terms in self._samples()]

    def _samples(self) -> list[list[Term]]:
        terms = [term for term in self.terms if not term[0].adds_no_variance] or self.terms
        names = dict.fromkeys(source.rows.sample for source, _ in terms)
        return [[term for term in terms if term[0].rows.sample == name] for name in names]

    def matrix(self) -> np.ndarray:
        """The covariance. Estimators that share a sample get a joint sandwich, whatever rule each had alone."""
        total = np.zeros((self.size, self.size))
        for terms in self._samples():
            total += _covariance(terms)
        for source, loading in self.terms:
            if source.extra:
                total += source.extra * _covariance([(source, loading)])
        return (total + total.T) / 2

    def describe(self) -> str:
        texts = []
        for terms in self._samples():
            source = _lead(terms)
            counts = " and ".join(f"{count:,}" for count in source.rows.cluster_counts())
            text = f"clustered ({counts} clusters)" if counts else source.kind if len(terms) == 1 else "robust"
            texts.append(text + (f", across {len(terms)} fits" if len(terms) > 1 else ""))
        return "; ".join(filter(None, texts))


def given(covariance: np.ndarray, name: str, samples: Sequence[str]) -> Variance:
    """A covariance that comes without scores, such as a bootstrap's. It combines with no fit on any of its samples."""
    size = len(covariance)
    terms = [(ScoreSource(None, Rows(0, sample=samples[0]), name, covariance, "none"), np.eye(size))]
    terms += [
        (ScoreSource(None, Rows(0, sample=other), "", np.zeros((0, 0)), "none"), np.zeros((size, 0)))
        for other in samples[1:]
    ]
    return Variance(tuple(terms), size)


def _lead(terms: Sequence[Term]) -> ScoreSource:
    """The source whose clusters apply to a sample: the latest that has clusters, or the latest."""
    return next((source for source, _ in terms if source.rows.clusters), terms[0][0])


def _covariance(terms: Sequence[Term]) -> np.ndarray:
    lead = _lead(terms)
    if len(terms) == 1 and lead.assumed is not None:
        loading = terms[0][1]
        return lead.degrees_factor() * loading @ lead.assumed @ loading.T
    if any(source.scores is None for source, _ in terms):
        raise InputError(
            "Combining fits on one sample needs each row's scores, which a bootstrap, or a fit saved with "
            'scores=False, does not have. Use the original fits, or mark an independent one with sample="name".'
        )
    # Each step keeps its own small-sample factor.
    labels = [_labels(source.rows, lead.rows) if lead.rows.clusters else () for source, _ in terms]
    terms = [(s, loading * np.sqrt(s.degrees_factor(ways))) for (s, loading), ways in zip(terms, labels, strict=True)]
    return _clustered(terms, labels) if lead.rows.clusters else _by_row(terms)


def _by_row(terms: Sequence[Term]) -> np.ndarray:
    rows = [source.rows for source, _ in terms]
    if len({r.count for r in rows}) > 1:
        raise _misaligned(rows)
    _refuse_reordered(rows)
    positions = [r.positions for r in rows]
    # A row of frequency w stands for w independent copies, and every step must count the same copies.
    copies = np.zeros((len(rows), rows[0].count))
    for i, r in enumerate(rows):
        copies[i, positions[i]] = r.multipliers if r.weight_kind == "frequency" else r.multipliers > 0
    most = copies.max(0)
    if not np.all((copies == 0) | np.isclose(copies, most, atol=0)):
        raise InputError("Fits on one sample have different frequency weights. Pass the same weights to every step.")
    total = np.zeros((len(terms[0][1]),) * 2)
    for first in range(0, rows[0].count, _CHUNK):
        block = np.zeros((min(_CHUNK, rows[0].count - first), len(total)))
        for (source, loading), r, where in zip(terms, rows, positions, strict=True):
            part = slice(*np.searchsorted(where, [first, first + _CHUNK]))
            weights = r.multipliers[part] ** (0.5 if r.weight_kind == "frequency" else 1.0)
            block[where[part] - first] += weights[:, None] * (source.scores[part] @ loading.T)  # type: ignore[index]
        total += block.T @ block
    return total


def _clustered(terms: Sequence[Term], labels: Sequence[tuple[np.ndarray, ...]]) -> np.ndarray:
    """One-way, or two-way by inclusion and exclusion (Cameron, Gelbach and Miller 2011)."""
    from scipy import sparse

    ways = [np.concatenate(parts) for parts in zip(*labels, strict=True)]
    weights = np.concatenate([source.rows.multipliers for source, _ in terms])
    ends = np.cumsum([0, *(source.rows.used for source, _ in terms)])

    def one_way(codes: np.ndarray) -> np.ndarray:
        adder = sparse.csc_array((weights, (codes, np.arange(len(codes)))))
        groups, sums = len(np.unique(codes[weights > 0])), np.zeros((adder.shape[0], len(terms[0][1])))
        for (source, loading), a, b in zip(terms, ends, ends[1:], strict=False):
            factor = 1.0 if source.correction == "none" else np.sqrt(groups / (groups - 1))
            sums += factor * (adder[:, a:b] @ source.scores) @ loading.T
        return sums.T @ sums

    total = np.sum([one_way(interaction_codes([way])) for way in ways], axis=0)
    return total if len(ways) == 1 else _positive_part(total - one_way(interaction_codes(ways)))


def _labels(rows: Rows, lead: Rows) -> tuple[np.ndarray, ...]:
    """A step's own cluster labels, or those of the clustered step on the same rows."""
    if rows is lead:
        return rows.clusters
    own, theirs = rows.positions, lead.positions
    if not rows.clusters:
        if rows.count != lead.count or not np.isin(own, theirs).all():
            raise _misaligned([rows, lead])
        _refuse_reordered([rows, lead])
        return tuple(way[np.searchsorted(theirs, own)] for way in lead.clusters)
    pairs = list(zip(rows.clusters, lead.clusters, strict=False))
    agree = len(rows.clusters) == len(lead.clusters) and all(pd.Index(a).isin(b).any() for a, b in pairs)
    if agree and not _reordered([rows, lead]) and rows.count == lead.count and np.array_equal(own, theirs):
        agree = all(np.array_equal(a, b) for a, b in pairs)
    if not agree:
        raise InputError(
            "Fits on one sample are clustered differently. Give every step the same cluster labels, or mark "
            'independent data with sample="name".'
        )
    return rows.clusters


def _reordered(rows: Sequence[Rows]) -> bool:
    return len({tuple(r.order) for r in rows if r.order}) > 1


def _refuse_reordered(rows: Sequence[Rows]) -> None:
    if _reordered(rows):
        raise InputError(
            "Fits on one sample are paired row by row, but their tables' indexes differ, or are in different orders. "
            'Give the tables one index and refit, or mark independent data with sample="name".'
        )


def _misaligned(rows: Sequence[Rows]) -> InputError:
    return InputError(
        f"Fits on one sample must have the same rows, but these use {' and '.join(f'{r.used:,}' for r in rows)}. Keep "
        "every row in each step, with a contribution of zero where it has none; or give each step cluster labels "
        'that name the units they share; or mark independent data with sample="name".'
    )


def _positive_part(matrix: np.ndarray) -> np.ndarray:
    """Set negative eigenvalues to zero, on a scale free of units."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.where(scale > 0, scale, 1.0)
    if not np.isfinite(matrix).all():
        return matrix
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    if values.size == 0 or values[0] > -1e-10:
        return matrix
    warn("The two-way clustered covariance has negative eigenvalues, which were set to zero. Clusters may be too few.")
    return (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(scale, scale)
