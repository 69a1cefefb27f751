"""The variance of scores summed over one sample, whose rows are independent, clustered or correlated over time.

Each rule returns a square-root factor F, and the variance is `F @ F.T`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.frames.checks import interaction_codes
from jaxmatch.frames.periods import Windows
from jaxmatch.frames.rows import Rows
from jaxmatch.numerics.factors import factor_of_rows, is_well_conditioned, signed_roots, singular_directions

_CHUNK = 16_384  # rows at a time, so that no second copy of a million scores is made
_INDEPENDENT = 'mark independent data with sample="name".'


class Scores(NamedTuple):
    """One estimator's scores, and their part in the sum whose variance is wanted."""

    values: np.ndarray  # (rows used, m), before weighting
    rows: Rows
    loading: np.ndarray  # (entries of the sum, m)
    counts_clusters: bool  # whether its variance is multiplied by G / (G - 1)


def _by_position(steps: Sequence[Scores], weights: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield each row's weighted part in the sum, in blocks. Rows of different steps are paired by position."""
    count, positions = max(step.rows.count for step in steps), [step.rows.positions for step in steps]
    for first in range(0, count, _CHUNK):
        block = np.zeros((min(_CHUNK, count - first), len(steps[0].loading)))
        for step, own, where in zip(steps, weights, positions, strict=True):
            part = slice(*np.searchsorted(where, [first, first + _CHUNK]))
            places = slice(len(where[part])) if step.rows.kept is None else where[part] - first
            block[places] += own[part, None] * (step.values[part] @ step.loading.T)
        yield block


def _rows_apart(steps: Sequence[Scores]) -> np.ndarray:
    """Return the factor of the variance that treats every row as independent."""
    weights = [step.rows.multipliers ** (0.5 if step.rows.weight_kind == "frequency" else 1.0) for step in steps]
    return factor_of_rows(lambda: _by_position(steps, weights))


def independent(steps: Sequence[Scores]) -> np.ndarray:
    """Return the factor of the variance for independent rows.

    A row with frequency weight w stands for w independent copies, so all the steps must give it the same weight.
    """
    rows = [step.rows for step in steps]
    _check_paired(rows)
    if len(rows) > 1:
        copies = np.zeros((len(rows), rows[0].count))
        for i, r in enumerate(rows):
            copies[i, r.positions] = r.multipliers if r.weight_kind == "frequency" else r.multipliers > 0
        if not np.all((copies == 0) | np.isclose(copies, copies.max(0), atol=0)):
            raise InputError(
                "Fits on one sample have different frequency weights. Pass the same weights to every step."
            )
    return _rows_apart(steps)


def serial(steps: Sequence[Scores]) -> np.ndarray:
    """Return the factor of the variance of Newey and West (1987), with the most lags that any step asks for."""
    rows = [step.rows for step in steps]
    _check_paired(rows)
    timed = [r for r in rows if r.lags is not None]
    times, is_known = np.zeros((2, rows[0].count), np.int64), np.zeros(rows[0].count, bool)
    for r in timed:
        own, where = np.array([r.periods, np.full(r.used, -1) if r.units is None else r.units]), r.positions
        if is_known.any() and np.any((times[:, where] != own) & is_known[where]):
            raise InputError(
                f"Fits on one sample have different times or units. Give each the same jm.NeweyWest, or {_INDEPENDENT}"
            )
        times[:, where], is_known[where] = own, True
    if not all(is_known[r.positions].all() for r in rows):
        raise _misaligned(rows)
    windows = Windows.of(times[0], None if timed[0].units is None else times[1], max(r.lags or 0 for r in timed))
    running, ranks = np.zeros((rows[0].count + 1, len(steps[0].loading))), np.argsort(windows.order) + 1
    for i, block in enumerate(_by_position(steps, [r.multipliers for r in rows])):
        running[ranks[i * _CHUNK : (i + 1) * _CHUNK]] = block
    np.cumsum(running, axis=0, out=running)
    starts = range(0, len(windows.weights), _CHUNK)
    return factor_of_rows(lambda: (windows.sums(running, slice(first, first + _CHUNK)) for first in starts))


def one_way_sum(steps: Sequence[Scores], labels: Sequence[tuple[np.ndarray, ...]]) -> np.ndarray:
    """Return the factor of the clustered variance, or for two ways of clustering, of the sum of both variances."""
    return np.hstack([_one_way(steps, codes) for codes in _codes(labels)])


def two_way(
    steps: Sequence[Scores], labels: Sequence[tuple[np.ndarray, ...]], added: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return P and N, such that the two-way variance is `P @ P.T - N @ N.T`. N has no column unless that is indefinite.

    It is the sum of the one-way variances, whose factor is `added`, less the variance of their intersections (Cameron,
    Gelbach and Miller 2011).
    """
    return difference(added, _one_way(steps, interaction_codes(_codes(labels))))


def difference(added: np.ndarray, subtracted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return factors P and N such that `P @ P.T - N @ N.T` is one variance minus another, given the factors of both."""
    every = np.hstack([added, subtracted])
    _, singular, right = singular_directions(every, 1e-13)
    signs = np.where(np.arange(every.shape[1]) < added.shape[1], 1.0, -1.0)
    values, vectors = np.linalg.eigh(right * signs @ right.T)  # in units where the two variances sum to one
    rounding, parts = 1e-14 / singular.min(initial=1.0), every @ (right.T @ vectors * np.sqrt(np.abs(values)))
    return parts[:, values > rounding], parts[:, values < -max(rounding, 1e-10)]


def without_negative_part(positive: np.ndarray, negative: np.ndarray) -> np.ndarray:
    """Return a factor of `P @ P.T - N @ N.T` with its negative eigenvalues set to zero, on a scale free of units.

    Among nearly collinear estimates, as in a polynomial in calendar years, that would distort their combinations far
    more than the negative part does. The result is then P, which does not depend on the parametrisation.
    """
    both = np.hstack([positive, negative])
    if singular_directions(both, 1e-13)[1].min(initial=1.0) < 1e-4:
        return positive
    return signed_roots(positive @ positive.T - negative @ negative.T)[0]


def _codes(labels: Sequence[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
    return [interaction_codes([np.concatenate(parts)]) for parts in zip(*labels, strict=True)]


def _one_way(steps: Sequence[Scores], codes: np.ndarray) -> np.ndarray:
    """Return the factor of the variance clustered by `codes`, which run over the rows of all steps in turn."""
    from scipy import sparse

    weights, ends = np.concatenate([step.rows.multipliers for step in steps]), np.cumsum([s.rows.used for s in steps])
    adder = sparse.csc_array((weights, codes, np.arange(len(codes) + 1)), (codes.max() + 1, len(codes)))
    groups, sums = np.count_nonzero(np.bincount(codes, weights)), np.zeros((adder.shape[0], len(steps[0].loading)))
    for step, end in zip(steps, ends, strict=True):
        own = adder if len(steps) == 1 else adder[:, end - step.rows.used : end]
        sums += (own @ step.values) @ (step.loading.T * (np.sqrt(groups / (groups - 1)) if step.counts_clusters else 1))
    factor = factor_of_rows(lambda: [sums])
    if not np.isfinite(factor).all() or is_well_conditioned(factor @ factor.T):
        return factor
    # A combination of scores that cancels within every cluster should have no variance, but rounding and the optimiser
    # leave a little. We drop a direction if it is tiny beside its unclustered variance, which ill conditioning is not.
    whiten = singular_directions(_rows_apart(steps), 1e-13)[0]
    _, relative, right = np.linalg.svd(whiten @ factor, full_matrices=False)
    return factor @ right[relative > 1e-6].T


def cluster_labels(rows: Rows, lead: Rows) -> tuple[np.ndarray, ...]:
    """Return a step's own cluster labels, or those of the clustered step on the same rows."""
    if rows is lead:
        return rows.clusters
    if rows.lags is not None:
        raise InputError(
            f"Of the fits on one sample, one is clustered and one uses jm.NeweyWest. Choose one, or {_INDEPENDENT}"
        )
    own, theirs = rows.positions, lead.positions
    if not rows.clusters:
        if not np.isin(own, theirs).all():
            raise _misaligned([rows, lead])
        _check_paired([rows, lead])
        return tuple(way[np.searchsorted(theirs, own)] for way in lead.clusters)
    pairs = list(zip(rows.clusters, lead.clusters, strict=False))
    agree = len(rows.clusters) == len(lead.clusters) and all(pd.Index(a).isin(b).any() for a, b in pairs)
    if agree and not _reordered([rows, lead]) and rows.count == lead.count and np.array_equal(own, theirs):
        agree = all(np.array_equal(a, b) for a, b in pairs)
    if not agree:
        raise InputError(
            f"Fits on one sample are clustered differently. Give every step the same cluster labels, or {_INDEPENDENT}"
        )
    return rows.clusters


def _reordered(rows: Sequence[Rows]) -> bool:
    return len({tuple(r.order) for r in rows if r.order}) > 1


def _check_paired(rows: Sequence[Rows]) -> None:
    if len({r.count for r in rows}) > 1:
        raise _misaligned(rows)
    if _reordered(rows):
        raise InputError(
            "Fits on one sample are paired row by row, but their tables' indexes differ, or are in different orders. "
            f"Give the tables one index and refit, or {_INDEPENDENT}"
        )


def _misaligned(rows: Sequence[Rows]) -> InputError:
    return InputError(
        f"Fits on one sample must have the same rows, but these use {' and '.join(f'{r.used:,}' for r in rows)}. Keep "
        "every row in each step, with a contribution of zero where it has none; or give each step cluster labels "
        f"that name the units they share; or {_INDEPENDENT}"
    )
