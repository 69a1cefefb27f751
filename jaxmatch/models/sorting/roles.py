"""Which groups are targets, proxies and instruments, and which of them share a price coefficient."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing, suggestion
from jaxmatch.frames.formulas import dependent_columns
from jaxmatch.frames.identifiers import as_labels
from jaxmatch.models.sorting.kernels.system import PriceTies


class Band(str):
    """The name of several groups whose mean utilities are averaged, such as `31-35`."""

    groups: tuple[Any, ...]

    @classmethod
    def of(cls, groups: Sequence[Any]) -> Band:
        is_run = all(isinstance(group, Real) for group in groups) and bool(np.all(np.diff(groups) == 1))
        band = cls(f"{groups[0]}-{groups[-1]}" if is_run else "+".join(map(str, groups)))
        band.groups = tuple(groups)
        return band


def members(entry: Any) -> tuple[Any, ...]:
    """Return the groups of a band, or a single group alone."""
    return entry.groups if isinstance(entry, Band) else (entry,)


def _known(option: str, groups: Iterable[Any], known: Sequence[Any]) -> list[Any]:
    """Return the groups under the model's own labels, or raise an error that names one that is unknown."""
    found = as_labels(known, list(groups))
    for group in found:
        if group not in known:
            raise InputError(
                f"{option} has {group!r}, but the groups are {listing(map(repr, known), 45)}.{suggestion(group, known)}"
            )
    return found


def _entry(role: str, given: Any, known: Sequence[Any]) -> Any:
    """Return one group, or the band of several."""
    is_band = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    if not is_band or (isinstance(given, tuple) and given in known):
        return _known(role, [given], known)[0]
    groups = _known(role, given, known)
    if role == "targets" or not groups:
        raise InputError(f"{role} has the band {groups}. Only proxies and instruments are bands, of one group or more.")
    return Band.of(groups) if len(groups) > 1 else groups[0]


class Roles(NamedTuple):
    """The targets, proxies and instruments. Each is a group's label, but a proxy or instrument may be a `Band`."""

    targets: list[Any]
    proxies: list[Any]
    instruments: list[Any]

    @classmethod
    def of(cls, targets: Any, proxies: Any, instruments: Any, known: Sequence[Any]) -> Roles:
        given = zip(cls._fields, (targets, proxies, instruments), strict=True)
        roles = cls(*([_entry(role, x, known) for x in ([own] if np.isscalar(own) else own)] for role, own in given))
        named: dict[Any, str] = {}
        for role in cls._fields:
            for group in roles.groups(role):
                if group in named:
                    raise InputError(
                        f"Group {group!r} is among the {named[group]} and again among the {role}. Give it one role."
                    )
                named[group] = role
        if not roles.targets:
            raise InputError("There are no targets. Name the groups whose willingness to pay is wanted.")
        if len(roles.instruments) < len(roles.proxies):
            raise InputError(
                f"The proxies ({listing(roles.proxies, 20)}) outnumber the instruments "
                f"({listing(roles.instruments, 20) or 'none'}). "
                "Name at least as many instruments as proxies."
            )
        if roles.instruments and not roles.proxies:
            raise InputError(
                f"The instruments ({listing(roles.instruments)}) have no proxies to instrument. Name some."
            )
        return roles

    def groups(self, *roles: str) -> list[Any]:
        """Return the groups in some roles, or in all, with each band taken apart."""
        return [group for role in roles or self._fields for entry in getattr(self, role) for group in members(entry)]

    def averages(self, groups: Iterable[Any]) -> tuple[np.ndarray, ...]:
        """Return a matrix for each role, with a row per group, whose columns average the groups of each entry."""
        position = {group: k for k, group in enumerate(groups)}
        found = tuple(np.zeros((len(position), len(role))) for role in self)
        for matrix, role in zip(found, self, strict=True):
            for k, entry in enumerate(role):
                matrix[[position[group] for group in members(entry)], k] = 1 / len(members(entry))
        return found

    def shared_price(self) -> PriceTies:
        """Return the usual restriction, that the proxies have the first target's price coefficient."""
        return PriceTies(np.eye(len(self.targets), 1), np.ones((len(self.proxies), 1)))

    def price_trends(self, trends: Any, known: Sequence[Any]) -> PriceTies:
        """Return the restriction that price coefficients are linear in age within each of some sets of groups."""
        if not (isinstance(trends, Mapping) and trends):
            raise InputError(
                'price_trends must name sets of groups, as in {"parents": range(10), "non-parents": range(31, 50)}.'
            )
        design = pd.DataFrame(0.0, range(len(known)), [f"{x} of {name}" for x in ("level", "slope") for name in trends])
        for k, (name, own) in enumerate(trends.items()):
            own = own.to_dict() if isinstance(own, pd.Series) else own if isinstance(own, Iterable) else [own]
            groups = _known(f"price_trends[{name!r}]", own, known)
            ages = list(own.values()) if isinstance(own, Mapping) else [getattr(x, "code", x) for x in groups]
            if not all(isinstance(age, Real) and np.isfinite(float(age)) for age in ages):
                raise InputError(f"The groups of price_trends[{name!r}] are not numbers. Give a dict of their ages.")
            rows = [list(known).index(group) for group in groups]
            if design.iloc[rows].any(axis=None):
                raise InputError(f"A group of price_trends[{name!r}] is in an earlier set too. Put it in one.")
            design.iloc[rows, k], design.iloc[rows, k + len(trends)] = 1.0, np.array(ages, float)
        if loose := [x for x in self.groups("proxies") if not design.iloc[list(known).index(x)].any()]:
            raise InputError(f"The proxy {listing(loose)} is in no set of price_trends. Add it to one.")
        ties = PriceTies(*(own.T @ design.to_numpy() for own in self.averages(known)[:2]))
        if flat := dependent_columns(np.vstack(ties)):
            raise InputError(
                f"The targets and proxies do not identify the price coefficients' {listing(design.columns[flat])}. "
                "Each set of price_trends needs two of them, of different ages."
            )
        if (count := int(ties.is_tied.sum())) < design.shape[1]:
            raise InputError(
                f"price_trends has {design.shape[1]} levels and slopes, but its sets hold only {count} targets. It "
                "needs a target for each, so add targets to a set."
            )
        return ties
