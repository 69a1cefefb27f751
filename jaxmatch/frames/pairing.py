"""Checks that the Series and DataFrames in a user's data agree on their labels, since their arrays pair by position."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import jax
import pandas as pd

from jaxmatch.errors import InputError, listing, warn
from jaxmatch.frames.alignment import is_reordering, is_unlabelled

Axes = dict[str, pd.Index]  # by the name to use in errors


def labelled_axes(tree: Any, name: str) -> Axes:
    """Return the index of each Series and DataFrame in a pytree, and the columns of each DataFrame inside one."""
    axes = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        place = f"{name}{jax.tree_util.keystr(path)}"
        if isinstance(leaf, pd.Series | pd.DataFrame):
            axes[f"the index of {place}"] = leaf.index
        if isinstance(leaf, pd.DataFrame) and path:
            axes[f"the columns of {place}"] = leaf.columns
    return axes


def check_pairing(axes: Axes, rows: int) -> None:
    """Refuse two axes that have the same labels in different orders.

    Warn if two that each have a label for every row have different labels, as a series and its lag rightly do.
    """
    distinct: Axes = {}
    for name, labels in axes.items():
        if not any(labels.equals(other) for other in distinct.values()):
            distinct[name] = labels
    pairs = [(a, x, b, y) for (a, x), (b, y) in combinations(distinct.items(), 2) if len(x) == len(y)]
    for first, labels, second, others in pairs:
        if is_reordering(labels, others):
            raise InputError(
                f"The same labels are in different orders in {first} ({listing(labels[:3])}, ...) and in {second} "
                f"({listing(others[:3])}, ...), and the function would pair them by position. Put them in one order "
                "with .reindex or .sort_index, or pass .to_numpy() if their positions do correspond."
            )
    for first, labels, second, others in pairs:
        if len(labels) == rows and not (is_unlabelled(labels) or is_unlabelled(others)):
            warn(
                f"The labels in {first} are not those in {second}, and the function pairs them by position. Join them "
                "in one DataFrame to match them by label, or pass .to_numpy() if their positions do correspond."
            )
            return
