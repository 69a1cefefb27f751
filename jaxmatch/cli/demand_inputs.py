"""The options of `jaxmatch demand` that describe instruments, surveys and mergers."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from jaxmatch.errors import InputError, check_choice, listing, warn
from jaxmatch.frames.checks import complete_rows, numbers, require_columns
from jaxmatch.frames.identifiers import as_printed, positions_as_written

_ROLES = ("agent", "first", "second")


def among(option: str, texts: list[str], labels: pd.Index) -> pd.Index:
    """Return the labels that a user typed as `texts`, and refuse any that is not one of `labels`."""
    positions = positions_as_written(labels, pd.Series(texts, dtype=object))
    if (positions < 0).any():
        raise InputError(f"{option} has {listing(texts)}, but the choices are {listing(labels, 20)}.")
    return labels[positions]


def with_instruments(table: pd.DataFrame, wanted: list[str], columns: dict[str, Any]) -> pd.DataFrame:
    """Return the products with built instruments, numbered on from those that they have."""
    from jaxmatch.models import demand

    roles = {role: columns[role] for role in ("market", "firm") if role in columns}
    for kind, _, formula in (text.partition(":") for text in wanted):
        check_choice("The kind in --add-instruments", kind, ("blp", "local", "quadratic"))
        if kind == "blp":
            built = demand.blp_instruments(table, formula, **roles)
        else:
            built = demand.differentiation_instruments(table, formula, kind, **roles)
        table = table.rename(
            columns={} if "demand_instruments0" in table else {"demand_instruments": "demand_instruments0"}
        )
        count = sum(bool(re.fullmatch(r"demand_instruments\d+", str(name))) for name in table.columns)
        table = table.assign(**{f"demand_instruments{k}": x for k, x in enumerate(built.to_numpy().T, count)})
    return table


def merged(table: pd.DataFrame, firm: str, groups: list[list[str]]) -> pd.Series | None:
    """Return a code for each row's owner once the firms in each group have merged."""
    if not groups:
        return None
    if "ownership0" in table:
        raise InputError("--merge joins whole firms, but the table has partial ownership. Use model.merger in Python.")
    complete_rows(table, [firm], "raise", "Fill it in.")
    codes, labels = pd.factorize(table[firm])
    owners = pd.Series(codes, table.index)
    for group in groups:
        if len(set(group)) < 2:
            raise InputError("--merge needs two or more firms, with commas between.")
        joined = owners[table[firm].isin(among("--merge", group, labels))]
        owners = owners.mask(owners.isin(joined), joined.min())
    return owners


def withdrawn(table: pd.DataFrame, column: str | None) -> Any:
    """Return the column that marks the products to withdraw, or None if `--without` was not given."""
    if column is None:
        return None
    require_columns(table, [column])
    return numbers(table, column)


def _statistic(row: dict[str, Any]) -> Any:
    """Return the function that computes the micro moment in one row of the table.

    The moment is the mean of the product of the row's factors, over the mean of those named in its column `given`.
    """
    factors = {role: row[role] for role in _ROLES if row.get(role)}
    given = row.get("given", "").lower().replace(",", " ").split()
    for role in given:
        check_choice(f"Each word in `given` for {row['name']!r}", role, factors)
    return lambda mean: mean(**factors) / mean(**{role: factors[role] for role in given})


def surveys(table: pd.DataFrame) -> list[Any]:
    """Read a table of micro moments, with one survey for each label in its column `survey`, if it has that column."""
    from jaxmatch.models import demand

    table = table.rename(columns=lambda name: str(name).strip().lower())
    table = table.loc[:, ~table.columns.duplicated()]
    if unknown := [x for x in table.columns if x not in ("name", "value", "respondents", "survey", "given", *_ROLES)]:
        warn(f"The table of micro moments has {listing(unknown)}, which is ignored. If it is misspelt, see the manual.")
    complete_rows(table, ["name", "value", "respondents"], "raise", "Fill it in.")
    if table["name"].duplicated().any():
        raise InputError("Two micro moments have the same name. Rename one.")
    texts = pd.DataFrame({name: as_printed(x.dropna()).astype(str) for name, x in table.items()}, table.index).fillna(
        ""
    )
    texts["value"], texts["respondents"], found = numbers(table, "value"), numbers(table, "respondents"), []
    for _, rows in texts.groupby(texts.get("survey", pd.Series("", texts.index)), sort=False):
        if rows["respondents"].nunique() > 1:
            raise InputError("One survey has one number of respondents: all who answered. Label others in `survey`.")
        moments = {row["name"]: (row["value"], _statistic(row)) for row in rows.to_dict("records")}
        found.append(demand.MicroMoments(rows["respondents"].iloc[0], moments))
    return found
