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


def _column(text: str) -> Any:
    return Option(metavar="COLUMN", help=text)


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
    preferences: Annotated[
        Path,
        Argument(help=f"Table with a row for each family and institution, or with --choices for each family. {FILE}"),
    ],
    capacities: Annotated[Path, Argument(help="Table with a row for each institution.")],
    *,
    mechanism: Annotated[
        str,
        Option(
            help="Mechanism that assigns the seats. For one seat per family, use deferred_acceptance, "
            "immediate_acceptance (the Boston mechanism) or top_trading_cycles. Families may need several "
            "--dimensions under kda (knapsack deferred acceptance), tkda (its strategy-proof threshold "
            "version) and kttc (knapsack top trading cycles)."
        ),
    ] = "kda",
    dimensions: Annotated[
        str | None,
        Option(
            help="Columns of both tables that hold what each family needs and each institution has, such as seats "
            'on "monday,tuesday". They replace the column capacity.'
        ),
    ] = None,
    seed: Annotated[
        int | None,
        Option(
            min=0,
            help="Seed of the lottery that breaks ties between equal priorities. Without it or --lottery, a tie is "
            "an error.",
        ),
    ] = None,
    choices: Choices = None,
    pairs: Pairs = None,
    marks: Marks = None,
    priority: Annotated[
        str | None,
        Option(
            metavar="COLUMNS",
            help="Columns of the family's priority at the institution, where higher is better, such as "
            '"zone,points". Each column breaks the ties of those before it.',
        ),
    ] = None,
    sibling: Annotated[
        str | None,
        _column(
            "Column that names the institution where the family has a child enrolled. There the family comes "
            "before all families without a sibling."
        ),
    ] = None,
    eligible: Annotated[str | None, _column("Column that says whether the institution may take the family.")] = None,
    lottery: Annotated[
        str | None, _column("Column of lottery numbers that have already been drawn. The lowest number wins a tie.")
    ] = None,
    group: Annotated[
        str | None,
        _column("Column of each family's group, which is used by --reserve and adds a table of results by group."),
    ] = None,
    reserve: Annotated[
        list[str] | None,
        Option(
            metavar="GROUP=SHARE",
            help="Reserve seats for a group under deferred_acceptance, as in low_income=0.3. Give a share of each "
            "institution's seats, or a column of the capacities that holds the reserved seats. Repeat the "
            "option for several groups.",
        ),
    ] = None,
    precedence: Annotated[
        str, Option(help="Which seats an institution with reserves fills first: reserved_first or open_first.")
    ] = "reserved_first",
    chances: Annotated[
        int | None,
        Option(
            metavar="LOTTERIES",
            help="Also save each family's chance of each institution, computed from this many new lotteries. It "
            "needs --out, and a mechanism with one seat per family.",
        ),
    ] = None,
    per_institution: Annotated[
        bool,
        Option(
            "--per-institution",
            help="Let each institution draw its own lottery in computing --chances. By default all share one lottery.",
        ),
    ] = False,
) -> None:
    """Assign families to institutions, such as schools or nurseries, from their ranked lists.

    The preferences have the columns family, institution, rank (1 is best, and empty means not listed) and optionally
    priority. A higher priority is better, and a family without a row for an institution has the lowest priority there.
    The capacities have the columns institution and capacity. These five names are the roles for --column.

    The result gives each family's institution and its choice, which is that institution's place in the family's list. A
    family without a seat has the choice 0.

    \b
    Example:
      jaxmatch match --example try
      jaxmatch match try/preferences.csv try/capacities.csv \\
        --dimensions monday,tuesday --seed 0 --out results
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
