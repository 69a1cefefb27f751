"""`jaxmatch match`: a mechanism, on tables of preferences and capacities."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from typer import Argument, Option

from jaxmatch import mechanisms
from jaxmatch.cli.options import FILE
from jaxmatch.cli.run import Example, Run, as_csv
from jaxmatch.errors import InputError, check_choice, suggestion, warn
from jaxmatch.frames.checks import complete_rows, numbers, refuse_rows, require_columns
from jaxmatch.frames.files import as_table
from jaxmatch.frames.identifiers import locate, positions_among
from jaxmatch.frames.variables import as_number

_ONE_SEAT = ("deferred_acceptance", "top_trading_cycles")
_LARGEST = 10**9  # families times institutions


def _seats(places: pd.DataFrame, name: str) -> np.ndarray:
    seats = as_number(places[name])
    is_unlimited = (seats == np.inf).to_numpy()
    return np.where(is_unlimited, np.inf, numbers(seats.mask(is_unlimited, 0).to_frame(), name))


def _institutions(lists: pd.DataFrame, places: pd.DataFrame, name: str) -> tuple[pd.Index, np.ndarray]:
    """Return the institutions' names, and the position among them of each row of the preferences.

    One file may hold as numbers what the other holds as text, or with value labels.
    """
    names, where = pd.Index(_labels(places[name]).astype(str)), locate(places[name], lists[name])
    if (where < 0).any():
        as_text = _labels(lists[name]).astype(str).to_frame()
        where = positions_among(as_text, name, names, "that of preferences", "capacities")
    return names, where


def _labels(column: pd.Series) -> pd.Series:
    """Return identifiers as they are to be printed: 12, even if the file has 12.0."""
    is_whole = column.dtype.kind == "f" and ((column == column.round()) & (column.abs() < 2**53)).all()
    return column.astype(np.int64) if is_whole else column


def command(
    run: Run,
    preferences: Annotated[Path, Argument(help=f"A row per family and institution: {FILE}")],
    capacities: Annotated[Path, Argument(help="A row per institution.")],
    *,
    mechanism: Annotated[str, Option(help="kda, tkda, kttc, deferred_acceptance or top_trading_cycles.")] = "kda",
    dimensions: Annotated[str | None, Option(help='Columns of both tables, such as "monday,tuesday".')] = None,
    seed: Annotated[int | None, Option(min=0, help="For a lottery among equal priorities.")] = None,
) -> None:
    """Assign families to institutions.

    The preferences have family, institution, rank (1 is best; empty if not listed) and optionally priority, where
    higher is better and a pair without a row is lowest. The capacities have institution and capacity. Those are the
    roles for --column. With --dimensions, those columns hold what each family needs and each institution has.
    A family's choice is its institution's place in its list, or 0.

    \b
    Example:
      jaxmatch match preferences.csv capacities.csv --mechanism kttc --seed 1 --out results
    """
    check_choice("--mechanism", mechanism, ("kda", "tkda", "kttc", *_ONE_SEAT))
    roles = ("family", "institution", "rank", "priority", "capacity")
    renamed = run.columns(*roles)
    family, institution, rank, priority, capacity = (renamed.get(role, role) for role in roles)
    needs = [name.strip() for name in dimensions.split(",")] if dimensions else []
    if needs and mechanism in _ONE_SEAT:
        raise InputError(f"{mechanism} gives each family one seat. With --dimensions, use kda, tkda or kttc.")
    lists, places = (as_table(run.read(path), renamed, needs) for path in (preferences, capacities))
    has_priority = priority in lists or "priority" in renamed
    others = [name for name in lists.columns if name not in (family, institution, rank, *needs)]
    require_columns(lists, [rank, *[priority] * (has_priority or bool(suggestion(priority, others)))])
    if needs and capacity in places and capacity not in needs:
        raise InputError(f"With --dimensions, column {capacity!r} would be ignored. Remove it, or make it a dimension.")
    complete_rows(lists, [family, institution, *needs, *[priority] * has_priority], "raise", "Fill it in.")
    complete_rows(places, [institution, *(needs or [capacity])], "raise", "Fill it in.")
    refuse_rows(places, places.duplicated(institution, keep=False), "An institution repeats", "Keep one row.")
    refuse_rows(
        lists, lists.duplicated([family, institution], keep=False), "A family and institution repeat", "Keep one row."
    )
    (institutions, where), (who, families) = (
        _institutions(lists, places, institution),
        pd.factorize(_labels(lists[family])),
    )
    listed = lists[rank].notna().to_numpy()
    if len(families) * len(institutions) > _LARGEST:
        raise InputError(f"Families times institutions exceed {_LARGEST:,}. Split the market, or use Python.")
    order = pd.DataFrame({"who": who[listed], "rank": numbers(lists[listed], rank), "where": where[listed]})
    refuse_rows(
        lists[listed], order.duplicated(["who", "rank"], keep=False), "A family gives one rank twice", "Order them."
    )
    refuse_rows(
        lists[listed], order["rank"] < 1, "A rank is below 1", "Leave it empty for an institution that is not listed."
    )
    by_family = order.sort_values("rank").groupby("who")["where"].agg(list)
    wanted = [by_family.get(i, []) for i in range(len(families))]

    given = numbers(lists, priority) if has_priority else np.zeros(len(lists))
    if has_priority and lists[priority].dtype.kind in "iu":  # floats would round long ones, such as time stamps
        given = lists[priority].to_numpy()
    points = np.full((len(institutions), len(families)), -1.0 * has_priority)
    points[where, who] = np.unique(given, return_inverse=True)[1]
    rows = np.column_stack([numbers(lists, name) for name in needs] or [np.ones(len(lists))])
    sizes = rows[np.unique(who, return_index=True)[1]]
    refuse_rows(lists, (rows != sizes[who]).any(axis=1), "A family's needs differ between its rows", "Make them equal.")
    seats = np.column_stack([_seats(places, name) for name in needs or [capacity]])
    refuse_rows(places, (seats < 0).any(axis=1), "A capacity is negative", "Correct it.")
    if not has_priority:
        warn(f"There is no column {priority!r}, so all families have equal priority.")
    lottery = None if seed is None else mechanisms.lottery(len(families), seed=seed)
    arguments = (seats[:, 0],) if mechanism in _ONE_SEAT else (sizes, seats)
    try:
        match = getattr(mechanisms, mechanism)(wanted, points, *arguments, tie_breaker=lottery)
    except InputError as error:
        if "tie_breaker" not in str(error):
            raise
        raise InputError(
            "Some families have equal priority at an institution, or no row for it. Pass --seed to draw a lottery."
        ) from None

    ranks = mechanisms.ranks(match, wanted)
    choice = "place in list" if "choice" in (family, institution) else "choice"
    found = pd.DataFrame(
        {institution: np.append(institutions.astype(str), "")[match], choice: ranks}, pd.Index(families, name=family)
    )
    counts = (
        pd.Series(ranks).value_counts().sort_index().rename(lambda place: f"choice {place}" if place else "unmatched")
    )
    run.table(
        "choices",
        pd.DataFrame({"families": counts, "share": counts / len(ranks)}),
        f"{len(ranks):,} families, by {mechanism}",
    )
    run.table("assignment", found)
    if run.out is None and not isinstance(preferences, pd.DataFrame):
        print(f"\n{as_csv(found)}", end="")


def example(seed: int) -> Example:
    rng, (families, places) = np.random.default_rng(seed), (200, 8)
    chosen = np.argsort(rng.gumbel(size=(families, places)) + np.linspace(0, 1.5, places)[None], axis=1)[:, :-5:-1]
    days = rng.random((families, 1, 2)) < np.array([[[1.0, 0.6]]])
    family, rank = 1 + np.indices(chosen.shape)
    columns: dict[str, Any] = {
        "family": family,
        "institution": np.char.add("N", chosen.astype(str)),
        "rank": rank,
        "priority": rng.integers(4, size=chosen.shape),
    }
    columns |= {day: np.broadcast_to(1 * days[..., i], chosen.shape) for i, day in enumerate(("monday", "tuesday"))}
    tables = {
        "preferences": pd.DataFrame({name: np.ravel(x) for name, x in columns.items()}),
        "capacities": pd.DataFrame({"institution": [f"N{j}" for j in range(places)], "monday": 22, "tuesday": 14}),
    }
    return Example(
        "200 families who each list 4 of 8 nurseries.", tables, {"dimensions": "monday,tuesday", "seed": 0}, {}
    )
