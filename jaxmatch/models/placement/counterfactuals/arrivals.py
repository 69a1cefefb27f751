"""Who arrives when and where: the data's markets taken apart, so that they can be formed in other ways."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames import formulas
from jaxmatch.frames.alignment import by_label
from jaxmatch.frames.checks import complete_rows, numbers, refuse_rows, widened
from jaxmatch.frames.conversion import to_pandas
from jaxmatch.frames.dates import as_dates, looks_like_dates
from jaxmatch.frames.identifiers import as_labels, label_index, locate, with_columns
from jaxmatch.frames.value_labels import label_codes, without_value_labels
from jaxmatch.inference import auxiliary_fits, mle
from jaxmatch.models.placement.specification import Specification

_MOST_DAYS = 100_000
_OWN_ID = "Counterfactuals follow each id through time, so give everyone one that is theirs in every market."


class Stays(NamedTuple):
    """The periods during which children wait for a home, or homes for a child.

    A stay is a run of consecutive rows of one child or home. It ends with a placement, or with the last row.
    """

    row: np.ndarray  # each stay's first row of the table
    first_day: np.ndarray
    last_day: np.ndarray
    region: np.ndarray  # of each row of the table
    of_row: np.ndarray  # the stay of each row of the table, or -1 for relatives and their children
    rows: np.ndarray  # the table's rows, sorted by stay and then by day
    days: np.ndarray  # the day of each of `rows`

    def rows_on(self, stays: np.ndarray, day: float) -> np.ndarray:
        """Return each stay's latest row by that day, since traits such as the horizon may change during a stay."""
        counts = np.bincount(self.of_row[self.rows])
        begun = np.bincount(self.of_row[self.rows], self.days <= day).astype(int)
        return self.rows[np.cumsum(counts) - counts + np.maximum(begun - 1, 0)][stays]


def _stays(
    table: pd.DataFrame, name: str, day: np.ndarray, region: np.ndarray, is_placed: np.ndarray, is_used: np.ndarray
) -> Stays:
    """Return the stays in a table of children or of homes, whose column of ids is `name`."""
    who = pd.factorize(table[name])[0]
    rows = np.lexsort((is_placed, day, who))
    is_same = who[rows][1:] == who[rows][:-1]
    is_twice = (
        is_same & (np.diff(day[rows]) == 0) & (np.diff(region[rows]) != 0) & is_used[rows][1:] & is_used[rows][:-1]
    )
    refuse_rows(
        table, np.isin(np.arange(len(who)), rows[1:][is_twice]), f"A {name} is in two regions on one day", _OWN_ID
    )
    begins = np.r_[True, ~is_same | is_placed[rows][:-1] | ~is_used[rows][:-1]][is_used[rows]]
    rows, of_row = rows[is_used[rows]], np.full(len(day), -1)
    of_row[rows] = np.cumsum(begins) - 1
    first, last = rows[begins], rows[np.roll(begins, -1)]
    return Stays(first, day[first], day[last], region, of_row, rows, day[rows])


def _calendar(spec: Specification, region: str, day: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each row's day and region, for the children and for the homes. The columns may be in either table."""
    tables, found = spec.tables, {}
    sides = tables.children, tables.homes
    for column in (day, region):
        owners = [side for side in sides if column in side]
        if not owners:
            raise InputError(f"Counterfactuals need each market's {column!r}. Add that column, or name yours.")
        for side in owners:
            complete_rows(side, [column], "raise", "Fill it in.")
        given = [side[column] for side in owners]
        if column == day:  # a labelled day counts by its code, unless the labels are dates
            given = [without_value_labels(x) if label_codes(x) and not looks_like_dates(x) else x for x in given]
        both = pd.concat([x.astype(object) for x in given])
        if column == day and not pd.api.types.is_numeric_dtype(both.infer_objects()):
            both = as_dates(both)
        markets = pd.Index(np.concatenate([side[tables.names.market].to_numpy(object) for side in owners]), object)
        is_new = ~pd.MultiIndex.from_arrays([pd.factorize(x)[0] for x in (markets, both)]).duplicated()
        by_market = both[is_new].infer_objects().set_axis(markets[is_new])
        if by_market.index.has_duplicates:
            split = by_market.index[by_market.index.duplicated()].unique()
            raise InputError(f"Column {column!r} varies within markets {listing(split)}. Give each market one.")
        found[column] = by_market
    days = found[day]
    if pd.api.types.is_numeric_dtype(days) and days.between(19000101, 21001231).all():  # dates without their dashes
        days = days.astype(int).astype(str)
    if not pd.api.types.is_numeric_dtype(days):
        dates = as_dates(days).dt.normalize()
        days = (dates - dates.min()).dt.days
    if not np.all(days == np.round(days)):
        raise InputError(f"Column {day!r} must hold whole numbers of days, or dates.")
    if (span := float(days.max()) - float(days.min())) > _MOST_DAYS:
        raise InputError(f"Column {day!r} spans {span:,.0f} days, and the limit is {_MOST_DAYS:,}. Count it in days.")
    regions, calendar = pd.Series(pd.factorize(found[region])[0], found[region].index), []
    for side in sides:
        own = side[tables.names.market]
        values = [np.append(x.to_numpy(float), np.nan)[locate(x.index, own)] for x in (days - days.min(), regions)]
        refuse_rows(side, np.isnan(values).any(axis=0), "The market has no day or region", "Add them to this table.")
        calendar.append((values[0], values[1].astype(int)))
    return calendar


def _by_pair(name: str, values: Any, pairs: pd.DataFrame) -> Any:
    """Return a column that `pair_columns` computed, in the order of the pairs that it was given."""
    values = to_pandas(values)
    if isinstance(values, pd.Series):
        levels = (values.index.get_level_values(i) for i in range(values.index.nlevels))
        # What was looked up by the pairs' own columns, as with .loc, has those as its index and is in their order.
        if not (
            values.index.equals(pairs.index) or all(any(pd.Index(pairs[c]).equals(x) for c in pairs) for x in levels)
        ):
            values = by_label(f"The {name!r} from pair_columns", values, pairs.index, of="pairs")
        values = values.array
    if np.shape(values) not in ((), (len(pairs),)):
        raise InputError(f"pair_columns gave {name!r} the shape {np.shape(values)}. It needs one value for each pair.")
    return values if isinstance(values, pd.api.extensions.ExtensionArray) else np.asarray(values)


def _logit(beta: Any, data: Any) -> Any:
    """Return the log-likelihood of a binary logit, where `data` is its design and its outcomes."""
    index = data[0] @ beta
    return data[1] * index - jnp.logaddexp(index, 0.0)


@dataclass(frozen=True, eq=False)
class Arrivals:
    """The children and homes of the data, with when and where each was available."""

    spec: Specification
    children: Stays
    homes: Stays
    with_relatives: np.ndarray  # the pairs placed with relatives, which no policy changes
    with_others: np.ndarray
    relative: Any
    agency: Any
    pair_columns: Callable[[pd.DataFrame], Any] | None
    averages: tuple[str, ...]

    @classmethod
    def of(cls, spec: Specification, region: str, day: str, relative: Any, **options: Any) -> Arrivals:
        tables, kind = spec.tables, spec.tables.names.home_type
        is_kin = np.zeros(len(tables.homes), dtype=bool)
        if kind is not None:
            kinds = label_index(tables.homes[kind].unique())
            relative, options["agency"] = as_labels(kinds, [relative, options["agency"]])
        if relative is not None:
            if kind is None:
                raise InputError(
                    "With home_type=None, relatives cannot be told from other homes. Name that column, and leave out "
                    'its tastes with fixed={"child_taste_root": 0}; or pass relative=None if there are no relatives.'
                )
            is_kin = (tables.homes[kind].astype(object) == relative).to_numpy()
            if not is_kin.any():
                raise InputError(
                    f"No home has the type {relative!r}. Name the relatives' type with relative=, so that they are not "
                    "offered to other children, or pass relative=None if there are none. In a command, use --relative."
                )
        shared = np.isin(np.arange(len(is_kin)), tables.home[tables.contested])
        refuse_rows(tables.homes, is_kin & shared, "A relative shares a market", "Give it and its child their own.")
        by_kin = is_kin[tables.home[tables.placed]]
        used = ~np.isin(np.arange(len(tables.children)), tables.child[tables.placed[by_kin]]), ~is_kin
        sides = (tables.children, tables.names.child, tables.child), (tables.homes, tables.names.home, tables.home)
        children, homes = (
            _stays(table, name, *calendar, np.isin(np.arange(len(table)), rows[tables.placed]), is_used)
            for (table, name, rows), calendar, is_used in zip(sides, _calendar(spec, region, day), used, strict=True)
        )
        is_younger = (children.of_row >= 0) & (tables.horizon > 1.001 * tables.horizon[children.row[children.of_row]])
        refuse_rows(tables.children, is_younger, "A waiting child's horizon grows", _OWN_ID)
        children.last_day[children.of_row[tables.child[tables.placed[~by_kin]]]] = np.inf  # they wait until placed
        return cls(spec, children, homes, tables.placed[by_kin], tables.placed[~by_kin], relative, **options)

    @cached_property
    def columns(self) -> list[str]:
        """The columns that a new pair needs: those of the formula, and those to average."""
        return list(dict.fromkeys([*self.spec.covariates, *self.averages]))

    def check_convertible(self) -> None:
        """Raise an error unless a home can be converted by changing its type and nothing else."""
        kind = self.spec.tables.names.home_type
        if kind is None:
            raise InputError("The homes have no types, so none can be converted. Name their column with home_type=.")
        if kind not in self.spec.covariates:
            raise InputError(f"The formula does not read the homes' types, so none can be converted. Add {kind}.")
        others = self.spec.covariates.drop(columns=kind)
        tied = others.columns[others.groupby(self.spec.covariates[kind], observed=True).nunique().max() == 1]
        if len(tied):
            raise InputError(
                f"{listing(tied)} would not change when a home is converted. Write the formula in {kind} "
                "itself, not in columns made from it."
            )

    def described(self, table: pd.DataFrame, kinds: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the design matrix and the columns to average, for pairs whose homes are given the types `kinds`."""
        kind = self.spec.tables.names.home_type
        if kind is not None and kind in table:
            table = with_columns(table, {kind: pd.Series(kinds, table.index, dtype=table[kind].dtype)})
        averaged = np.array([numbers(table, column) for column in self.averages]).reshape(-1, len(table))
        return self.spec.design.apply(table), averaged.T

    @cached_property
    def _seen(self) -> tuple[pd.Index, pd.DataFrame]:
        """A key for each pair of stays that is in the data, and the columns that belong to those pairs."""
        tables = self.spec.tables
        keys = self.children.of_row[tables.child] * len(self.homes.row) + self.homes.of_row[tables.home]
        keys, first = np.unique(np.where(self.homes.of_row[tables.home] < 0, -1, keys), return_index=True)
        return pd.Index(keys), tables.joined([c for c in self.columns if tables.source(c) is tables.pairs]).iloc[first]

    @cached_property
    def _sides(self) -> tuple[pd.DataFrame, ...]:
        """The homes and the children, with no integers so narrow that a user's arithmetic would wrap around."""
        sides = self.spec.tables.homes, self.spec.tables.children
        return tuple(with_columns(x, dict(widened(x.select_dtypes(exclude="uint64")).items())) for x in sides)

    def pairs(self, child: np.ndarray, home: np.ndarray, day: float) -> pd.DataFrame:
        """Return `columns` for any pairs of a child's stay and a home's stay, as they are on that day."""
        keys, seen = self._seen
        is_computed = self.pair_columns is not None and not seen.columns.empty
        table: dict[str, Any] = {}
        for side, stays, which in zip(self._sides, (self.homes, self.children), (home, child), strict=True):
            rows = stays.rows_on(which, day)
            table |= {name: side[name].array.take(rows) for name in side if is_computed or name in self.columns}
        found = pd.DataFrame(table, pd.RangeIndex(len(child)), copy=False)
        if seen.columns.empty:
            return found
        if self.pair_columns is not None:
            try:
                computed = to_pandas(self.pair_columns(found))
            except KeyError as error:
                raise InputError(
                    f"pair_columns asks for {error}, which is not there. The table that it is given has the children's "
                    f"and homes' columns: {listing(found.columns, 20)}."
                ) from error
            lacking = [name for name in seen if not hasattr(computed, "keys") or name not in computed]
            if lacking:
                raise InputError(f"pair_columns must return a dict or table with {listing(lacking)}, a row per pair.")
            return with_columns(found, {name: _by_pair(name, computed[name], found) for name in seen})[self.columns]
        at = keys.get_indexer(child * len(self.homes.row) + home)
        if np.any(at < 0):
            raise InputError(
                f"The scenario forms pairs that are not in the data, so their {listing(seen)} is unknown. Pass "
                "pair_columns, a function from a table of children's and homes' columns to those of their pairs. "
                "In a command, that is --pair-column."
            )
        return with_columns(found, {name: seen[name].array.take(at) for name in seen})

    def disagreeing_columns(self) -> list[str]:
        """Return the columns for which `pair_columns` is far from the data, on the pairs that the data have."""
        keys, seen = self._seen
        if self.pair_columns is None:
            return []
        child, home = np.divmod(keys[keys >= 0].to_numpy(), len(self.homes.row))
        again, seen = self.pairs(child, home, 0), seen[keys >= 0]
        numeric = [name for name in seen if seen[name].dtype.kind in "iuf"]
        return [c for c in numeric if not np.mean((numbers(again, c) - numbers(seen, c)) ** 2) <= seen[c].var() / 25]

    @cached_property
    def log_chance_of_relative(self) -> np.ndarray:
        """For each child placed with a non-relative, the log probability of having been placed with a relative.

        It comes from a logit in those columns of the formula that describe children.
        """
        tables = self.spec.tables
        own = [name for name in self.spec.covariates if tables.source(name) is tables.children]
        rows = self.spec.covariates.iloc[np.r_[self.with_others, self.with_relatives]]
        design = formulas.from_terms(formulas.parse(" + ".join(["1", *(f"`{name}`" for name in own)])), rows).matrix
        has_relative = np.arange(len(rows)) >= len(self.with_others)
        with auxiliary_fits():
            beta = mle(_logit, np.zeros(design.shape[1]), (design, has_relative)).params
        return np.asarray(jax.nn.log_sigmoid(design @ beta))[~has_relative]
