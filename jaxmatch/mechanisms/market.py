"""`Market`, which checks the arguments of a mechanism and sorts the families by their priority at each institution."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from jaxmatch.errors import InputError, listing
from jaxmatch.limits import MOST_ROWS, check_entries, check_size
from jaxmatch.mechanisms.labels import matched


def lottery(families: int, institutions: int | None = None, *, seed: int = 0) -> np.ndarray:
    """Draw a random order of the families, to pass to a mechanism as its `tie_breaker`.

    Args:
        families: The number of families, N.
        institutions: The number of institutions, J, if each is to have its own lottery. By default one lottery serves
            them all.
        seed: The seed of the draw.

    Returns:
        A permutation of 0 to N - 1, in which a higher number wins a tie. With `institutions`, an array of shape (J, N)
        with a permutation in each row.

    Examples:
        >>> from jaxmatch import mechanisms
        >>> numbers = mechanisms.lottery(3, seed=0)
        >>> numbers.tolist()
        [2, 0, 1]
        >>> mechanisms.deferred_acceptance([[0], [0], [0]], [[1, 1, 1]], [2], tie_breaker=numbers).tolist()
        [0, -1, 0]
    """
    check_size("families", families, MOST_ROWS, 0)
    rng = np.random.default_rng(seed)
    if institutions is None:
        return rng.permutation(families)
    check_size("institutions", institutions, MOST_ROWS)
    check_entries({"institutions": institutions, "families": families}, "Use one order for all institutions.")
    return rng.permuted(np.broadcast_to(np.arange(families, dtype=np.int32), (institutions, families)), axis=1)


def as_numbers(name: str, given: Any) -> np.ndarray:
    try:
        values = np.asarray(given)
        values = values if values.dtype.kind in "iuf" else values.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, with rows of equal length.") from None
    if values.size and np.isnan(values.min()):
        raise InputError(f"{name} has no value at position {np.argwhere(np.isnan(values))[0].tolist()}. Fill it in.")
    return values


def _refuse(bad: np.ndarray, who: str, problem: str) -> None:
    if bad.any():
        raise InputError(f"{who} {listing(np.unique(np.nonzero(bad)[0]))} {problem}")


def as_lists(preferences: Any, institutions: int | None) -> np.ndarray:
    """Return checked preferences as an (N, longest list) array of institutions, best first, padded with -1."""
    try:
        if isinstance(preferences, Mapping):
            raise TypeError
        if hasattr(preferences, "shape") and len(preferences.shape) == 2:
            lists = np.asarray(preferences, dtype=float)
        else:
            lengths = np.array([len(own) for own in preferences], dtype=int)
            check_entries({"families": len(lengths), "places in a list": lengths.max(initial=0)}, "Shorten the lists.")
            lists = np.full((len(lengths), lengths.max(initial=0)), -1.0)
            lists[np.arange(lists.shape[1]) < lengths[:, None]] = np.fromiter(chain.from_iterable(preferences), float)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            "preferences must hold a list of institutions' numbers for each family, or be an array padded with -1."
        ) from None
    lists = np.where(np.isnan(lists), -1, lists) if lists.shape[1] else np.full((len(lists), 1), -1.0)
    is_unknown = (lists < -1) | (lists >= (2**31 if institutions is None else institutions)) | (lists != lists.round())
    if is_unknown.any():
        known = "from 0" if institutions is None else f"from 0 to {institutions - 1}"
        _refuse(
            is_unknown,
            "Families",
            f"list an unknown institution, such as {lists[is_unknown][0]:g}. Number them {known}.",
        )
    lists = lists.astype(np.int32)
    ordered = np.sort(lists, axis=1)
    _refuse(
        (ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0), "Families", "list an institution twice. Keep one."
    )
    if np.any((lists[:, :-1] < 0) & (lists[:, 1:] >= 0)):
        lists = np.take_along_axis(lists, np.argsort(lists < 0, axis=1, kind="stable"), axis=1)
    return lists


def as_knapsacks(sizes: Any, capacity: Any, families: int) -> tuple[np.ndarray, np.ndarray]:
    """Return checked sizes (N, D) and capacities (J, D) as integers. No capacity exceeds what all families need."""
    sizes, capacity = (
        x[:, None] if x.ndim == 1 else x for x in map(as_numbers, ("sizes", "capacity"), (sizes, capacity))
    )
    if (
        capacity.ndim != 2
        or 0 in capacity.shape
        or (sizes.shape != (families, capacity.shape[1]) and sizes.size + families)
    ):
        raise InputError(
            f"sizes and capacity have shapes {sizes.shape} and {capacity.shape}. For {families:,} families they must "
            f"be ({families}, D) and (J, D)."
        )
    _refuse(capacity < 0, "Institutions", "have a negative capacity. One that is over-full has a capacity of zero.")
    is_whole = (sizes >= 0) & (sizes < 2**31) & (sizes == np.round(sizes))
    _refuse(~is_whole, "Families", "have a size that is not a whole number, zero or more. Count in a smaller unit.")
    sizes = sizes.astype(np.int64).reshape(families, capacity.shape[1])
    return sizes, np.floor(np.minimum(capacity.astype(float) + 1e-9, sizes.sum(axis=0))).astype(np.int64)


def as_keys(priority: Any, tie_breaker: Any, families: int, institutions: int | None) -> tuple[np.ndarray, ...]:
    """Return the priorities and then any tie-breaker, each as a (J, N) array in which higher is better."""
    priority = as_numbers("priority", priority)
    if priority.ndim != 2 or priority.shape != (institutions or len(priority), families):
        raise InputError(
            f"priority has shape {priority.shape}. It needs a row per institution and a column per family: "
            f"({institutions or 'J'}, {families})."
        )
    if tie_breaker is None:
        return (priority,)
    tie_breaker = as_numbers("tie_breaker", tie_breaker)
    if tie_breaker.shape not in (priority.shape, (families,)):
        raise InputError(f"tie_breaker has shape {tie_breaker.shape}. It must be {priority.shape} or ({families},).")
    return priority, np.broadcast_to(tie_breaker, priority.shape)


def as_eligible(eligible: Any, families: int, institutions: int) -> np.ndarray:
    """Return a checked (J, N) array of whether each institution may take each family."""
    values = as_numbers("eligible", eligible)
    if values.shape != (institutions, families) or not np.isin(values, (0, 1)).all():
        raise InputError(f"eligible must be true or false, with a row per institution: ({institutions}, {families}).")
    return values == 1


def _without_ineligible(lists: np.ndarray, eligible: np.ndarray) -> np.ndarray:
    is_struck = (lists < 0) | ~eligible[lists, np.arange(len(lists))[:, None]]
    return np.take_along_axis(np.where(is_struck, -1, lists), np.argsort(is_struck, axis=1, kind="stable"), axis=1)


def _best_first(keys: list[np.ndarray], block: np.ndarray) -> np.ndarray:
    """Return the indices that sort by `block`, and within each block from the highest keys down."""
    order = np.argsort(keys[-1])
    if len(keys) > 1:
        order = order[np.argsort(keys[0][order], kind="stable")]
    small = block.astype(np.min_scalar_type(block.max(initial=0)))  # NumPy sorts small integers by radix
    return order[::-1][np.argsort(small[order[::-1]], kind="stable")]


@dataclass(frozen=True, eq=False)
class Market:
    """The checked arguments of a mechanism. `keys` holds the priorities, and then any tie-breaker."""

    lists: np.ndarray
    keys: tuple[np.ndarray, ...]
    sizes: np.ndarray
    capacity: np.ndarray
    eligible: np.ndarray | None

    @classmethod
    def of(cls, preferences: Any, priority: Any, sizes: Any, capacity: Any, tie_breaker: Any, eligible: Any) -> Market:
        """Check a mechanism's arguments. If `sizes` is None, each family needs one seat.

        An institution that may not take a family is removed from that family's list.
        """
        given = {"preferences": preferences, "priority": priority, "sizes": sizes, "capacity": capacity}
        preferences, priority, sizes, capacity, tie_breaker, eligible = matched(
            **given, tie_breaker=tie_breaker, eligible=eligible
        )
        capacity = as_numbers("capacity", capacity)
        if sizes is None and capacity.ndim != 1:
            raise InputError(f"capacity must hold each institution's seats, not have shape {capacity.shape}.")
        lists = as_lists(preferences, len(capacity) if capacity.ndim else None)
        sizes, capacity = as_knapsacks(np.ones(len(lists), int) if sizes is None else sizes, capacity, len(lists))
        if eligible is not None:
            eligible = as_eligible(eligible, len(lists), len(capacity))
            lists = _without_ineligible(lists, eligible)
        return cls(lists, as_keys(priority, tie_breaker, len(lists), len(capacity)), sizes, capacity, eligible)

    def _ordered(self, institution: Any, family: np.ndarray) -> np.ndarray:
        """Return the indices that sort pairs of an institution and a family, by institution and then by priority.

        A family comes last at an institution where it is not eligible or could not fit even alone. Ties are an error.
        """
        keys = [key[institution, family] for key in self.keys]
        block = np.full(len(family), 2) * institution
        for d in np.flatnonzero(self.sizes.max(axis=0, initial=0) > self.capacity[institution].min(initial=2**31)):
            block |= self.sizes[family, d] > self.capacity[institution, d]
        if self.eligible is not None:
            block |= ~self.eligible[institution, family]
        order = _best_first(keys, block)
        is_tied = block[order[1:]] % 2 == 0  # the order of those who can never fit changes nothing
        for values in (x[order] for x in (block, *keys)):
            is_tied &= values[1:] == values[:-1]
        if is_tied.any():
            both = order[np.argmax(is_tied) :][:2]
            remedy = (
                "Make tie_breaker strict"
                if len(keys) > 1
                else "Pass tie_breaker=, such as mechanisms.lottery(N, seed=0)"
            )
            raise InputError(
                f"Families {min(family[both])} and {max(family[both])} have tied priorities at institution "
                f"{block[both[0]] // 2}. {remedy}."
            )
        return order

    def orders(self) -> list[np.ndarray]:
        """Return, for each institution, all the families from the highest priority to the lowest."""
        families = np.arange(len(self.lists))
        return [self._ordered(j, families).astype(np.int32) for j in range(len(self.capacity))]

    def applications(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the family, slot and institution of every entry in the lists, sorted by institution and priority."""
        family, slot = np.nonzero(self.lists >= 0)
        institution = self.lists[family, slot]
        order = self._ordered(institution, family)
        return family[order], slot[order], institution[order]
