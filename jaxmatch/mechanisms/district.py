"""`District`, which runs a mechanism on tables with the user's own identifiers and returns tables."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, check_count, listing
from jaxmatch.frames.checks import refuse_rows
from jaxmatch.frames.files import as_table
from jaxmatch.frames.identifiers import as_printed, find_labels, locate
from jaxmatch.mechanisms import cycles, deferred, market, measures, schools
from jaxmatch.mechanisms.applications import Pairs, seats_in
from jaxmatch.mechanisms.reserves import PRECEDENCES

_MECHANISMS: dict[str, Callable[..., np.ndarray]] = {
    "deferred_acceptance": schools.deferred_acceptance,
    "immediate_acceptance": schools.immediate_acceptance,
    "top_trading_cycles": cycles.top_trading_cycles,
    "kda": deferred.kda,
    "tkda": deferred.tkda,
    "kttc": cycles.kttc,
}


def _as_list(columns: str | Sequence[str]) -> list[str]:
    return [columns] if isinstance(columns, str) else list(columns)


class District:
    """One round of applications, given as tables: the families' lists, the institutions' priorities, and their seats.

    Every argument after the two tables names a column. If your lists have a row per family, `ranking.from_wide` makes
    the table of applications.

    Args:
        applications: A DataFrame or a path, with a row per family and institution. The institutions that a family did
            not list may be left out, but top trading cycles, `kttc` and `tkda` use the family's priority there too.
        institutions: A DataFrame or a path, with a row per institution.
        family: The families' identifiers.
        institution: The institutions' identifiers, in both tables.
        rank: 1 for a first choice, and empty for an institution that is not listed. Gaps in the ranks are closed.
        capacity: Each institution's number of seats.
        priority: A family's priority at an institution, where higher is better. With several columns, each breaks the
            ties of those before it. A pair without a row has the lowest priority. By default all families are equal.
        sibling: The institution at which a family already has a child, or an empty cell. There the family comes before
            all families without a sibling. The column may instead be 1 in that institution's row, and 0 in the others.
        eligible: Whether the institution may take the family.
        lottery: The numbers of a lottery that has been drawn, by family or by application. The lowest wins a tie.
        group: Each family's group, for reserves and for `compare`. An empty cell means no group.
        dimensions: For the knapsack mechanisms, columns of both tables, such as one for each weekday. They hold what a
            family needs and what an institution has, and replace `capacity`.

    Examples:
        Ann and Bo both want the one seat at Oak, where Bo has more points.

        >>> from jaxmatch import mechanisms
        >>> applications = pd.DataFrame(
        ...     {"family": ["Ann", "Ann", "Bo"], "institution": ["Oak", "Elm", "Oak"], "rank": [1, 2, 1]}
        ... )
        >>> schools = pd.DataFrame({"institution": ["Oak", "Elm"], "capacity": [1, 1]})
        >>> district = mechanisms.District(applications.assign(points=[0, 0, 1]), schools, priority="points")
        >>> district.assign()["institution"].to_dict()
        {'Ann': 'Elm', 'Bo': 'Oak'}
    """

    def __init__(
        self,
        applications: Any,
        institutions: Any,
        family: str = "family",
        institution: str = "institution",
        rank: str = "rank",
        capacity: str = "capacity",
        *,
        priority: str | Sequence[str] = (),
        sibling: str | None = None,
        eligible: str | None = None,
        lottery: str | None = None,
        group: str | None = None,
        dimensions: str | Sequence[str] = (),
    ) -> None:
        priority, self._dimensions = _as_list(priority), _as_list(dimensions)
        named = family, institution, rank, priority, sibling, eligible, lottery, group, dimensions
        self._places = as_table(institutions, institution, capacity, dimensions).copy()
        pairs = Pairs.of(as_table(applications, *named), self._places, family, institution)
        self._families, self._institutions = pairs.families, pairs.institutions
        self._lists, self._priority = pairs.lists(rank), pairs.priorities(priority, sibling)
        self._sizes = pairs.sizes(self._dimensions)
        self._seats = np.column_stack([seats_in(self._places, name) for name in self._dimensions or [capacity]])
        self._eligible = None if eligible is None else pairs.eligible(eligible)
        self._lottery = None if lottery is None else pairs.lottery(lottery, rank)
        self._group = None if group is None else pairs.per_family(group)[group].set_axis(self._families)
        if self._group is not None:
            self._group = self._group.mask(self._group.astype(str).str.strip() == "")

    def __repr__(self) -> str:
        return f"District({len(self._families):,} families, {len(self._institutions):,} institutions)"

    def _reserved(self, given: str | float) -> np.ndarray:
        """Return each institution's reserved seats, given the name of a column or a share of the capacity."""
        if isinstance(given, str):
            return seats_in(self._places, given)
        if not (isinstance(given, Real) and 0 <= given <= 1):
            raise InputError(
                f"A reserve must be a share of the seats, such as 0.3, or a column of seats, not {given!r}."
            )
        return np.floor(given * np.nan_to_num(self._seats[:, 0], posinf=0) + 1e-9)

    def _rules(self, mechanism: str, reserves: Mapping[Any, Any] | None, precedence: str) -> dict[str, Any]:
        """Return all the keyword arguments of a mechanism except its tie-breaker."""
        check_choice("mechanism", mechanism, tuple(_MECHANISMS))
        check_choice("precedence", precedence, PRECEDENCES)
        rules: dict[str, Any] = {"preferences": self._lists, "priority": self._priority, "eligible": self._eligible}
        if mechanism not in schools.ONE_SEAT:
            rules |= {"sizes": self._sizes, "capacity": self._seats}
        elif self._dimensions:
            raise InputError(f"{mechanism} gives each family one seat. With dimensions, use kda, tkda or kttc.")
        else:
            rules["capacity"] = self._seats[:, 0]
        if not reserves:
            return rules
        if self._group is None or mechanism != "deferred_acceptance" or not isinstance(reserves, Mapping):
            raise InputError('Reserves need the column of groups, deferred acceptance, and the form {"group": 0.3}.')
        codes, labels = pd.factorize(self._group)
        at = find_labels(pd.Index(labels), list(reserves))
        at = np.where(at < 0, find_labels(as_printed(pd.Series(labels)).astype(str), map(str, reserves)), at)
        if (at < 0).any():
            unknown = [name for name, k in zip(reserves, at, strict=True) if k < 0]
            raise InputError(f"No family is in the group {listing(unknown)}. The groups are {listing(labels)}.")
        seats = np.zeros((len(self._institutions), len(labels)))
        seats[:, at] = np.column_stack([self._reserved(given) for given in reserves.values()])
        is_wrong = (seats.sum(axis=1) > self._seats[:, 0]) | (seats != seats.round()).any(axis=1)
        refuse_rows(self._places, is_wrong, "The reserves are not whole seats within the capacity", "Correct them.")
        return rules | {"groups": codes, "reserves": seats, "precedence": precedence}

    def _tie_breaker(self, seed: int | None) -> np.ndarray | None:
        """Return the district's lottery numbers, with a fresh lottery to break their ties if there is a seed."""
        if seed is None:
            return self._lottery
        check_count("seed", seed, 0)
        drawn = market.lottery(len(self._families), seed=seed)
        return drawn if self._lottery is None else self._lottery * len(drawn) + drawn

    def assign(
        self,
        mechanism: str = "deferred_acceptance",
        *,
        seed: int | None = None,
        reserves: Mapping[Any, str | float] | None = None,
        precedence: str = "reserved_first",
    ) -> pd.DataFrame:
        """Run a mechanism once, and return each family's institution.

        Args:
            mechanism: `"deferred_acceptance"`, `"immediate_acceptance"` (Boston) or `"top_trading_cycles"`. A district
                with `dimensions` needs `"kda"`, `"tkda"` or `"kttc"`.
            seed: The seed of a lottery for the ties that the priorities and any lottery numbers leave. Without a seed,
                such a tie is an error.
            reserves: The seats held for some groups under deferred acceptance, such as `{"low income": 0.3}`. Each
                value is a share of every institution's seats, rounded down, or a column of the institutions' table.
            precedence: `"reserved_first"` or `"open_first"`: which seats an institution fills first.

        Returns:
            A table with a row per family. It has the family's institution, and `choice`, that institution's place in
            the family's list. A family without a seat has an empty cell and a `choice` of 0.

        Examples:
            Ann and Bo both want the one seat at Oak, and Bo has the lower lottery number.

            >>> from jaxmatch import mechanisms
            >>> applications = pd.DataFrame(
            ...     {"family": ["Ann", "Ann", "Bo"], "institution": ["Oak", "Elm", "Oak"], "rank": [1, 2, 1]}
            ... )
            >>> schools = pd.DataFrame({"institution": ["Oak", "Elm"], "capacity": [1, 1]})
            >>> district = mechanisms.District(applications.assign(number=[2, 2, 1]), schools, lottery="number")
            >>> print(district.assign("deferred_acceptance"))
                   institution  choice
            family
            Ann            Elm       2
            Bo             Oak       1
        """
        rules = self._rules(mechanism, reserves, precedence)
        try:
            match = _MECHANISMS[mechanism](**rules, tie_breaker=self._tie_breaker(seed))
        except InputError as error:
            if "tied priorities" not in str(error):
                raise
            raise InputError(
                "Some families have equal priority at an institution, or no row for it. Pass seed= to draw a lottery."
            ) from None
        names = pd.Series(self._institutions, dtype=object).reindex(match).to_numpy()
        choice = "place in list" if "choice" in (self._families.name, self._institutions.name) else "choice"
        return pd.DataFrame(
            {self._institutions.name: names, choice: measures.ranks(match, self._lists)}, self._families
        )

    def chances(
        self,
        mechanism: str = "deferred_acceptance",
        *,
        lotteries: int = 1000,
        per_institution: bool = False,
        seed: int = 0,
        reserves: Mapping[Any, str | float] | None = None,
        precedence: str = "reserved_first",
    ) -> pd.DataFrame:
        """Return each family's chance of a seat at each institution, when lotteries break the ties in priority.

        The mechanism is run under many fresh lotteries, which replace any lottery numbers of the district.

        Args:
            mechanism: `"deferred_acceptance"`, `"immediate_acceptance"` (Boston) or `"top_trading_cycles"`.
            lotteries: How many lotteries to draw.
            per_institution: Whether each institution draws its own lottery. By default one lottery serves them all.
            seed: The seed of the lotteries.
            reserves: The seats held for some groups under deferred acceptance, such as `{"low income": 0.3}`. Each
                value is a share of every institution's seats, rounded down, or a column of the institutions' table.
            precedence: `"reserved_first"` or `"open_first"`: which seats an institution fills first.

        Returns:
            A table of probabilities, with a row per family and a column per institution.

        Examples:
            Ann and Bo have equal claims to the one seat at Oak. Only Ann has a second choice.

            >>> from jaxmatch import mechanisms
            >>> applications = pd.DataFrame(
            ...     {"family": ["Ann", "Ann", "Bo"], "institution": ["Oak", "Elm", "Oak"], "rank": [1, 2, 1]}
            ... )
            >>> schools = pd.DataFrame({"institution": ["Oak", "Elm"], "capacity": [1, 1]})
            >>> print(mechanisms.District(applications, schools).chances().round(1))
            institution  Oak  Elm
            family
            Ann          0.5  0.5
            Bo           0.5  0.0
        """
        check_choice("mechanism", mechanism, schools.ONE_SEAT)
        drawn: dict[str, Any] = {"lotteries": lotteries, "per_institution": per_institution, "seed": seed}
        found = schools.seat_chances(**self._rules(mechanism, reserves, precedence), mechanism=mechanism, **drawn)
        return pd.DataFrame(found, self._families, self._institutions)

    def _by_choice(self, result: pd.DataFrame) -> np.ndarray:
        """Return each family's chance of each place in its list, and then of no seat."""
        at = locate(result.index, self._families) if isinstance(result, pd.DataFrame) else np.full(1, -1)
        if (at >= 0).all():
            result = result.iloc[at]
            if result.columns.equals(self._institutions):
                own = np.take_along_axis(result.to_numpy(float), self._lists, axis=1) * (self._lists >= 0)
                return np.column_stack([own, np.maximum(1 - own.sum(axis=1), 0)])
            if self._institutions.name in result:
                match = locate(self._institutions, result[self._institutions.name])
                return np.eye(self._lists.shape[1] + 1)[measures.ranks(match, self._lists) - 1]
        raise InputError("Each result must be a whole table from this district's assign or chances.")

    def compare(self, results: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        """Return the share of families who get their first choice, each later choice or no seat, in several results.

        Args:
            results: A dict of tables from `assign` or `chances`. Its keys become the names of the columns.

        Returns:
            A table with a column per result. It has a row for each outcome, first for all families and then for each
            group.

        Examples:
            One of the two families always gets Oak. If that is Ann, then Bo has no seat.

            >>> from jaxmatch import mechanisms
            >>> applications = pd.DataFrame(
            ...     {"family": ["Ann", "Ann", "Bo"], "institution": ["Oak", "Elm", "Oak"], "rank": [1, 2, 1]}
            ... )
            >>> schools = pd.DataFrame({"institution": ["Oak", "Elm"], "capacity": [1, 1]})
            >>> district = mechanisms.District(applications, schools)
            >>> print(district.compare({"lottery": district.chances(lotteries=10_000)}).round(2))
                             lottery
            group outcome
            all   choice 1      0.50
                  choice 2      0.25
                  unmatched     0.25
        """
        if not (isinstance(results, Mapping) and results):
            raise InputError(
                'results must be a dict by name, such as {"Boston": district.chances("immediate_acceptance")}.'
            )
        outcomes = [*(f"choice {k + 1}" for k in range(self._lists.shape[1])), "unmatched"]
        columns = {}
        for name, result in results.items():
            own = pd.DataFrame(self._by_choice(result), self._families, outcomes)
            means = [own.mean().to_frame("all").T]
            if self._group is not None:
                means.append(own.groupby(self._group, observed=True).mean())
            columns[name] = pd.concat(means).stack()
        return pd.DataFrame(columns).rename_axis(["group", "outcome"])
