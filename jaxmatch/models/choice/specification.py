"""Checks on the options of a logit: its nests, and the distributions of its random coefficients."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, listing, suggestion
from jaxmatch.frames.identifiers import find_labels, label_index, locate
from jaxmatch.models.choice.data import Situations, position_in
from jaxmatch.models.choice.kernels.tastes import BOUNDED, SIGNS

DISTRIBUTIONS = ("normal", "lognormal", *SIGNS, *BOUNDED)


@dataclass(frozen=True, eq=False)
class Nests:
    """The nests of a nested logit. Each option is in at most one nest."""

    names: list[Any]
    listed: pd.Index  # every option in the table
    options: pd.Index  # the options that are in a nest
    nest: np.ndarray  # the nest of each of `options`
    is_shared: bool
    is_idle: np.ndarray  # for each nest, whether no situation has two of its options

    @classmethod
    def of(cls, nests: Any, is_shared: bool, given: Situations) -> Nests:
        """Check the user's dict of nests against the table, and return the nests."""
        are_lists = isinstance(nests, Mapping) and all(isinstance(own, Iterable) for own in nests.values())
        if not are_lists or any(isinstance(own, str) for own in nests.values()):
            raise InputError('nests must be a dict of lists of options, such as {"public": ["bus", "train"]}.')
        known, nest_of = label_index(given.listed[given.names.option].unique()), dict[int, int]()
        for code, (name, members) in enumerate(zip(nests, map(list, nests.values()), strict=True)):
            for option, at in zip(members, find_labels(known, members).tolist(), strict=True):
                if at < 0:
                    raise InputError(
                        f"The nest {name!r} has the option {option!r}, but the table's options are "
                        f"{listing(map(repr, known.tolist()), 20)}.{suggestion(option, known)}"
                    )
                if nest_of.setdefault(at, code) != code:
                    other = list(nests)[nest_of[at]]
                    raise InputError(f"The option {option!r} is in two nests, {other!r} and {name!r}. Keep it in one.")
        found = cls(
            list(nests), known, known[list(nest_of)], np.array(list(nest_of.values()), int), is_shared, np.zeros(0)
        )
        codes = found.codes(given)
        sizes = np.array([np.count_nonzero((codes == code) & given.present, axis=1) for code in range(len(nests))])
        is_used = sizes.max(axis=1) > 1
        if not is_used.any():
            raise InputError("No situation has two options of one nest, so the nests change nothing. Widen them.")
        if np.all(sizes[is_used].max(axis=0) == given.present.sum(axis=1)) and (is_shared or is_used.sum() == 1):
            raise InputError(
                "All of each situation's options are in one nest, so the nesting parameter only rescales utility. "
                "Leave some options out of that nest."
            )
        return replace(found, is_idle=~is_used)

    def codes(self, given: Situations) -> np.ndarray:
        """Return the nest of the option in each place. Options in no nest get the code after the last nest's."""
        return np.append(self.nest, [len(self.names)])[locate(self.options, given.options)][given.option[given.rows]]

    def __str__(self) -> str:
        members = (sorted(map(str, self.options[self.nest == code])) for code in range(len(self.names)))
        return "; ".join(f"{name} = {', '.join(own)}" for name, own in zip(self.names, members, strict=True))


def distributions_of(random: Any, names: list[str], correlated: bool) -> list[str | None]:
    """Return the distribution of each of the formula's columns, or None where its coefficient is not random."""
    if not isinstance(random or {}, Mapping):
        raise InputError('random must be a dict of distributions by column, such as {"time": "normal"}.')
    found: list[str | None] = [None] * len(names)
    for name, distribution in (random or {}).items():
        check_choice(f"The distribution of {name}", distribution, DISTRIBUTIONS)
        found[position_in(names, name, "random")] = distribution
    if correlated and not random:
        raise InputError('correlated=True needs random coefficients. Name them, as in random={"time": "normal"}.')
    if correlated and set(found) & set(BOUNDED):
        raise InputError("Only normal and lognormal coefficients can be correlated. Use those, or correlated=False.")
    return found
