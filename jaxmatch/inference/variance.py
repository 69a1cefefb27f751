"""Sampling variance, kept as a sum of linear terms in scores so that it can be recombined after a fit.

An estimate's error is `sum over terms of loading @ (weighted sum of a source's scores)`. The delta method multiplies
the loadings. A fit that takes an earlier fit as input adds that fit's terms, which is the stacking of their estimating
equations (Newey and McFadden 1994, section 6).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, warn
from jaxmatch.frames.checks import interaction_codes

CORRECTIONS = ("none", "clusters", "full")
_CHUNK = 65_536  # rows at a time, so that no second copy of a million scores is made


@dataclass(frozen=True, eq=False)
class Rows:
    """How the rows behind one estimator were sampled."""

    count: int  # before any were dropped
    weights: np.ndarray | None = None
    weight_kind: str = "frequency"
    clusters: tuple[np.ndarray, ...] = ()  # one label per row for each way of clustering
    kept: np.ndarray | None = None  # positions of the rows used, if any were dropped
    sample: str = "main"  # rows of differently named samples are independent
    stated_n_obs: float | None = None  # for a fit saved without its rows, whose arrays here are empty
    stated_clusters: Sequence[int] = ()  # likewise
    order: Sequence[str] = ()  # for a DataFrame, digests of its index as a set and as a sequence

    @property
    def used(self) -> int:
        return self.count if self.kept is None else len(self.kept)

    @property
    def positions(self) -> np.ndarray:
        return np.arange(self.count) if self.kept is None else self.kept

    @property
    def multipliers(self) -> np.ndarray:
        return np.ones(self.used) if self.weights is None else self.weights

    @property
    def n_obs(self) -> float:
        if self.stated_n_obs is not None:
            return self.stated_n_obs
        return float(self.multipliers.sum() if self.weight_kind == "frequency" else np.count_nonzero(self.multipliers))

    def cluster_counts(self) -> list[int]:
        return list(self.stated_clusters) or [len(pd.unique(way[self.multipliers > 0])) for way in self.clusters]


@dataclass(frozen=True, eq=False)
class Source:
    """One estimator's scores, and the rule for the variance of their sum."""

    scores: np.ndarray | None  # (rows used, m), before weighting
    rows: Rows
    kind: str  # "robust", or the name of a rule whose result is `assumed`
    assumed: np.ndarray | None = None  # (m, m) variance of the sum under the model, as for "hessian" or "unadjusted"
    correction: str = "clusters"
    estimated: int = 0  # parameters and absorbed effects, for the full correction
    extra: float = 0.0  # independent noise, as a fraction of the source's own variance

    @property
    def is_sandwich(self) -> bool:
        return self.kind == "robust"

    def degrees_factor(self) -> float:
        """The small-sample factor for estimated parameters."""
        n = self.rows.n_obs
        if self.correction != "full":
            return 1.0
        return (n - bool(self.rows.clusters)) / (n - self.estimated) if n > self.estimated else np.nan


Term = tuple[Source, np.ndarray]


@dataclass(frozen=True, eq=False)
class Variance:
    """The terms of the error in `size` estimates."""

    terms: tuple[Term, ...]
    size: int

    def mapped(self, jacobian: np.ndarray) -> Variance:
        return Variance(tuple((source, jacobian @ loading) for source, loading in self.terms), len(jacobian))

    def __add__(self, other: Variance) -> Variance:
        merged: dict[Source, np.ndarray] = {}
        for source, loading in self.terms + other.terms:
            merged[source] = merged.get(source, 0.0) + loading
        return Variance(tuple(merged.items()), self.size)

    def uncorrected(self) -> Variance:
        return Variance(tuple((replace(s, correction="none"), loading) for s, loading in self.terms), self.size)

    def _samples(self) -> list[list[Term]]:
        names = dict.fromkeys(source.rows.sample for source, _ in self.terms)
        return [[term for term in self.terms if term[0].rows.sample == name] for name in names]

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
        return "; ".join(texts)


def given(covariance: np.ndarray, name: str, sample: str) -> Variance:
    """A covariance that comes without scores, such as a bootstrap's."""
    source = Source(None, Rows(0, sample=sample), name, covariance, "none")
    return Variance(((source, np.eye(len(covariance))),), len(covariance))


def _lead(terms: Sequence[Term]) -> Source:
    """The source whose clusters and correction apply to a sample: the latest that has clusters, or the latest."""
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
    return lead.degrees_factor() * (_clustered(terms, lead) if lead.rows.clusters else _by_row(terms))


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


def _clustered(terms: Sequence[Term], lead: Source) -> np.ndarray:
    """One-way, or two-way by inclusion and exclusion (Cameron, Gelbach and Miller 2011)."""
    from scipy import sparse

    labels = [_labels(source.rows, lead.rows) for source, _ in terms]
    ways = [np.concatenate(parts) for parts in zip(*labels, strict=True)]
    weights = np.concatenate([source.rows.multipliers for source, _ in terms])
    ends = np.cumsum([0, *(source.rows.used for source, _ in terms)])

    def one_way(codes: np.ndarray) -> np.ndarray:
        adder = sparse.csc_array((weights, (codes, np.arange(len(codes)))))
        parts = zip(terms, ends, ends[1:], strict=False)
        sums = np.sum([(adder[:, a:b] @ source.scores) @ loading.T for (source, loading), a, b in parts], axis=0)
        groups = len(np.unique(codes[weights > 0]))
        return (1.0 if lead.correction == "none" else groups / (groups - 1)) * sums.T @ sums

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
    orders = {tuple(r.order) for r in rows if r.order}
    return len({as_set for as_set, _ in orders}) < len(orders)


def _refuse_reordered(rows: Sequence[Rows]) -> None:
    if _reordered(rows):
        raise InputError("Fits on one sample have its rows in different orders. Sort the tables alike, and refit.")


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
