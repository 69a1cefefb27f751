"""`jaxmatch match`: a mechanism, on tables of preferences and capacities."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from typer import Argument, Option

from jaxmatch import mechanisms
from jaxmatch.cli import options as shared
from jaxmatch.cli.options import FILE, Choices, Marks, Pairs
from jaxmatch.cli.run import Example, Run, as_csv
from jaxmatch.errors import InputError, check_choice, suggestion, warn
from jaxmatch.frames.checks import require_columns
from jaxmatch.frames.files import as_table
from jaxmatch.mechanisms.schools import ONE_SEAT


def _column(holds: str) -> Any:
    return Option(metavar="COLUMN", help=holds)


def _reserves(texts: list[str] | None) -> dict[Any, Any]:
    """Return each group's share of the seats or column of seats, from options written `group=0.3`."""
    parts = [text.rpartition("=") for text in texts or ()]
    if not all(group and seats for group, _, seats in parts):
        raise InputError("Write --reserve as GROUP=SHARE or GROUP=COLUMN, such as --reserve low_income=0.3.")
    return {group: shared.number_or_name(seats) for group, _, seats in parts}


def _priorities(lists: pd.DataFrame, named: str | None, others: list[str]) -> list[str]:
    """Return the columns of priority. A column whose name is nearly `priority` is not passed over in silence."""
    if named is not None:
        return shared.names(named)
    if "priority" in lists or suggestion("priority", [name for name in lists.columns if name not in others]):
        require_columns(lists, ["priority"])
        return ["priority"]
    return []


def _show(run: Run, district: mechanisms.District, found: pd.DataFrame, mechanism: str, by_group: bool) -> None:
    ranks = found.iloc[:, 1]
    counts = ranks.value_counts().sort_index().rename(lambda place: f"choice {place}" if place else "unmatched")
    table = pd.DataFrame({"families": counts, "share": counts / len(ranks)}).rename_axis(None)
    run.table("choices", table, f"{len(ranks):,} families, by {mechanism}")
    if by_group:
        run.table("choices_by_group", district.compare({"share": found}), "By group")


def command(
    run: Run,
    preferences: Annotated[Path, Argument(help=f"A row per family and institution: {FILE}")],
    capacities: Annotated[Path, Argument(help="A row per institution.")],
    *,
    mechanism: Annotated[
        str, Option(help="kda, tkda, kttc, deferred_acceptance, immediate_acceptance (Boston) or top_trading_cycles.")
    ] = "kda",
    dimensions: Annotated[str | None, Option(help='Columns of both tables, such as "monday,tuesday".')] = None,
    seed: Annotated[int | None, Option(min=0, help="For a lottery among equal priorities.")] = None,
    choices: Choices = None,
    pairs: Pairs = None,
    marks: Marks = None,
    priority: Annotated[
        str | None, Option(metavar="COLUMNS", help='Priorities, such as "zone,points". Each breaks earlier ties.')
    ] = None,
    sibling: Annotated[
        str | None, _column("The institution where a sibling is enrolled. It puts the family first.")
    ] = None,
    eligible: Annotated[str | None, _column("Whether the institution may take the family.")] = None,
    lottery: Annotated[str | None, _column("Lottery numbers that have been drawn. The lowest wins a tie.")] = None,
    group: Annotated[str | None, _column("Each family's group, for reserves and for a table by group.")] = None,
    reserve: Annotated[
        list[str] | None,
        Option(
            metavar="GROUP=SHARE",
            help="The share of seats that deferred_acceptance holds for a group, such as 0.3, or a column of "
            "seats in the capacities. Repeat it for several.",
        ),
    ] = None,
    precedence: Annotated[str, Option(help="Which seats fill first: reserved_first or open_first.")] = "reserved_first",
    chances: Annotated[
        int | None,
        Option(metavar="LOTTERIES", help="Also keep each family's chance of each seat, over so many fresh lotteries."),
    ] = None,
    per_institution: Annotated[
        bool, Option("--per-institution", help="For --chances, each institution draws its own lottery.")
    ] = False,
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
    check_choice("--mechanism", mechanism, ("kda", "tkda", "kttc", *ONE_SEAT))
    renamed = run.columns("family", "institution", "rank", "priority", "capacity")
    family, institution, rank, capacity = (renamed.get(x, x) for x in ("family", "institution", "rank", "capacity"))
    needs, reserves = shared.names(dimensions), _reserves(reserve)
    if needs and mechanism in ONE_SEAT:
        raise InputError(f"{mechanism} gives each family one seat. With --dimensions, use kda, tkda or kttc.")
    if reserves and (group is None or mechanism != "deferred_acceptance"):
        raise InputError("--reserve needs --group and --mechanism deferred_acceptance. Add both.")
    if (chances is not None or per_institution) and not (chances and run.out and mechanism in ONE_SEAT):
        raise InputError(f"The chances need --chances 1000, --out, and a --mechanism among {', '.join(ONE_SEAT)}.")
    lists, places = (as_table(run.read(path), renamed, needs) for path in (preferences, capacities))
    if needs and capacity in places and capacity not in needs:
        raise InputError(f"With --dimensions, column {capacity!r} would be ignored. Remove it, or make it a dimension.")
    if choices is not None and "rank" in renamed:
        raise InputError("With --choices, the ranks come from the order of those columns. Leave out --column rank.")
    if choices is not None:
        require_columns(places, [institution])
    names = places[[institution]] if choices is not None else None
    lists = shared.as_long(lists, names, family, institution, choices, run.read(pairs), marks)
    named = [renamed["priority"]] if priority is None and "priority" in renamed else None
    priorities = named or _priorities(lists, priority, [family, institution, rank, *needs])
    columns: dict[str, Any] = {"sibling": sibling, "eligible": eligible, "lottery": lottery, "group": group}
    district = mechanisms.District(
        lists, places, family, institution, rank, capacity, priority=priorities, dimensions=needs, **columns
    )
    if not (priorities or sibling or lottery):
        warn("There is no column 'priority', so all families have equal priority.")
    try:
        found = district.assign(mechanism, seed=seed, reserves=reserves, precedence=precedence)
    except InputError as error:
        raise InputError(str(error).replace("seed=", "--seed")) from None
    _show(run, district, found, mechanism, group is not None)
    found[institution] = found[institution].map(str, na_action="ignore")
    run.table("assignment", found)
    if chances:
        drawn: dict[str, Any] = {"lotteries": chances, "per_institution": per_institution, "seed": seed or 0}
        run.table("chances", district.chances(mechanism, reserves=reserves, precedence=precedence, **drawn))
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
