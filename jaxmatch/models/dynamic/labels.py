"""Series and DataFrames among a model's primitives, put in the order of its states and actions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.alignment import is_unlabelled
from jaxmatch.frames.conversion import to_pandas
from jaxmatch.frames.identifiers import find_labels
from jaxmatch.models.dynamic.kernels.transitions import SparseTransition
from jaxmatch.numerics.axes import as_floats, holds_table


@dataclass(frozen=True)
class Axes:
    """The labels of the states and of the actions. None means that they are numbered from 0."""

    states: tuple[Any, ...] | None = None
    actions: tuple[Any, ...] | None = None
    state_columns: tuple[str, ...] = ()  # if there are several, in which case each state is a tuple

    def ordered(self, option: str, value: Any, *axes: str) -> Any:
        """Return a Series or a DataFrame, or a list of such, as floats in the model's order. Arrays stay as they are.

        Args:
            option: The argument's name, for errors.
            value: What the user passed.
            axes: `"states"` or `"actions"`, for each axis of the Series or DataFrame.
        """
        if not holds_table(value):
            return value
        if isinstance(value, list | tuple):
            return [self.ordered(option, item, *axes) for item in value]
        value = to_pandas(value)
        if not isinstance(value, pd.Series | pd.DataFrame):
            return np.asarray(value)
        for axis, (given, name) in enumerate(zip(value.axes, axes[-value.ndim :], strict=False)):
            value = value.take(self._order(option, given, name), axis=axis)
        return as_floats(option, value)

    def transition(self, value: Any) -> Any:
        """Return a transition in the model's order. It may be a DataFrame for each action, in a list or a dict."""
        if isinstance(value, SparseTransition) and isinstance(value.probability, pd.DataFrame):
            by_action = value.probability.take(self._order("probability", value.probability.index, "actions"))
            return SparseTransition(value.next_state, by_action.reset_index(drop=True))
        if isinstance(value, Mapping):
            matrices, keys = list(value.values()), pd.Index(list(value), dtype=object)
            value = [matrices[at] for at in self._order("transition", keys, "actions")]
        return self.ordered("transition", value, "states", "states")

    def positions(self, ending: Any) -> tuple[int, ...]:
        """Return the position of each action that ends the problem, from the label of one or of several."""
        given = [] if ending is None else list(ending) if np.ndim(ending) else [ending]
        if self.actions is None:
            return tuple(given)
        found = find_labels(pd.Index(self.actions), given) if given else np.zeros(0, int)
        if (found < 0).any():
            raise InputError(f"ending={ending!r} is not among the actions, {listing(self.actions)}.")
        return tuple(found.tolist())

    def _order(self, option: str, given: pd.Index, name: str) -> np.ndarray:
        labels = getattr(self, name)
        wanted = range(len(given)) if labels is None else labels
        if name == "states" and self.state_columns:
            given = given.reorder_levels(self.state_columns) if set(given.names) == set(self.state_columns) else given
            places = {label: at for at, label in enumerate(given)}
            order = np.array([places.get(label, -1) for label in wanted])
        else:
            order = find_labels(given, wanted)
        if given.is_unique and (order >= 0).all():
            return order
        if is_unlabelled(given):
            return np.arange(len(given))
        raise InputError(
            f"{option} is labelled {listing(given)}, but the model's {name} are {listing(wanted)}. Give it each of "
            f"those labels once, list its own in {name}=, or pass .to_numpy() if it is already in the model's order."
        )
