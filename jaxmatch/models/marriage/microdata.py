"""`tabulate`: from a survey's microdata to the table of couples and singles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice
from jaxmatch.frames.checks import complete_rows, groupings, refuse_rows, require_columns
from jaxmatch.frames.files import as_table
from jaxmatch.models.marriage import survey, survey_weights
from jaxmatch.models.marriage.data import check_cells, with_joined_keys
from jaxmatch.models.marriage.households import Households, from_households, from_people

Columns = str | Sequence[str] | None


class _Axis(NamedTuple):
    """The markets, the relationships, or one sex's types."""

    codes: np.ndarray  # for each household, or -1
    labels: pd.DataFrame  # a row for each code: its label under the axis's name, and the columns behind it

    @classmethod
    def of(cls, table: pd.DataFrame, role: str, columns: list[str], records: np.ndarray, prefix: str = "") -> _Axis:
        if not columns:
            return cls(np.where(records < 0, -1, 0), pd.DataFrame(index=range(1)))
        rows, joined = with_joined_keys(table[columns].iloc[records[records >= 0]].copy(), {role: columns})
        codes = np.full(len(records), -1)
        codes[records >= 0] = own = pd.factorize(rows[joined[role]], sort=True)[0]
        first = rows.iloc[np.unique(own, return_index=True)[1]].reset_index(drop=True)
        behind = {f"{prefix}{name}": first[name] for name in columns if len(columns) > 1 or role == "market"}
        return cls(codes, pd.DataFrame({role: first[joined[role]], **behind} | {role: first[joined[role]]}))


def _names(option: str, given: Columns) -> list[str]:
    return [name for term in groupings(option, given) for name in term]


def _check_partners_agree(table: pd.DataFrame, households: Households, columns: list[str]) -> None:
    for name in columns:
        first, second = pd.factorize(table[name])[0][households.records]
        differs = np.isin(np.arange(len(table)), households.records[:, first != second])
        refuse_rows(table, differs, f"Partners differ in {name!r}", "Give both the same value, such as the woman's.")


def _counted(table: pd.DataFrame, households: Households, axes: list[_Axis], design: Any) -> pd.DataFrame:
    """Add up the households' weights, and return the table of couples and singles.

    Kinds of household are numbered market by market: first the cells' couples, then the single men and women, and then
    the men and women who are matched outside the table.
    """
    shape = tuple(len(axis.labels) for axis in axes)
    check_cells(shape)
    market, relationship, man, woman = (axis.codes for axis in axes)
    cells, types = int(np.prod(shape[1:])), shape[2] + shape[3]
    lone = cells + np.where(man >= 0, man, shape[2] + woman) + types * households.is_outside
    within = np.where(relationship >= 0, (relationship * shape[2] + man) * shape[3] + woman, lone)
    found = survey_weights.weighted(
        table, design, households, market * (cells + 2 * types) + within, shape[0] * (cells + 2 * types)
    )
    couples, singles, outside = np.hsplit(found.totals.reshape(shape[0], -1), [cells, cells + types])
    couples = couples.reshape(shape)
    inside = singles + np.hstack([couples.sum((1, 3)), couples.sum((1, 2))])
    is_listed = (inside[:, None, : shape[2], None] > 0) & (inside[:, None, None, shape[2] :] > 0)
    at = np.nonzero(np.broadcast_to(is_listed, shape))
    sides = {"men": (at[0], at[2]), "women": (at[0], shape[2] + at[3])}
    columns = {name: x.iloc[own].array for axis, own in zip(axes, at, strict=True) for name, x in axis.labels.items()}
    columns |= {"couples": couples[at]} | {sex: (inside + outside)[own] for sex, own in sides.items()}
    columns |= {f"single_{sex}": singles[own] for sex, own in sides.items()}
    kinds = np.stack([np.ravel_multi_index(at[1:], shape[1:]), *(cells + own for _, own in sides.values())], axis=1)
    rows = survey.rows_of(found, kinds + at[0][:, None] * (cells + 2 * types), len(within))
    return pd.DataFrame(columns | {survey.COLUMN: pd.Series(rows, dtype=object)})


def tabulate(
    people: Any,
    types: Columns = None,
    *,
    man: Columns = None,
    woman: Columns = None,
    market: Columns = None,
    relationship: str | None = None,
    weights: str | None = None,
    strata: Columns = None,
    cluster: Columns = None,
    replicate_weights: Columns = None,
    replicate_method: str | float | None = None,
    household: Columns = None,
    person: str | None = None,
    spouse: str | None = None,
    sex: str | None = None,
    male: Any = None,
    missing: str = "raise",
) -> pd.DataFrame:
    """Count the couples and singles in a survey, and return the table that `Marriage` takes.

    If the survey has a row per person with links to spouses, give `types`. If it has a row per household, give `man`
    and `woman`. A person whose partner has no row, has no type or is of the same sex counts in the supply, but neither
    as single nor in a couple. A couple's weight is the mean of the two partners' weights. The default column names are
    those of IPUMS, which distributes the American Community Survey (ACS) and the Current Population Survey (CPS).

    Args:
        people: A DataFrame or a path, with a row per person or per household.
        types: With a row per person, the column or list of columns that gives a person's type.
        man: With a row per household, the columns of the man's type. They are empty if there is no man.
        woman: With a row per household, the columns of the woman's type. They are empty if there is no woman.
        market: The columns that name the market, such as `["STATEFIP", "YEAR"]`.
        relationship: The column that gives a couple's kind of relationship. It may be empty for singles.
        weights: The column of survey weights.
        strata: The columns that name the stratum.
        cluster: The columns that name the primary sampling unit within a stratum. The default is the household.
        replicate_weights: In place of strata and clusters, a list of the columns of replicate weights, or the start of
            their names, such as `"REPWTP"`.
        replicate_method: How the replicate weights were made: `"successive_differences"`, `"jackknife"` (leaving out
            one cluster, without strata), `"bootstrap"` or `"half_samples"`. It can also be the number that multiplies
            the sum of squared deviations. For names that start with REPWT the default is successive differences, as in
            the ACS and the CPS.
        household: The columns that identify a household. The default is `household`, or else `SERIAL` with any of
            `SAMPLE`, `YEAR` and `MONTH`. If there is no such column, people's numbers must be unique in the table.
        person: The column of a person's number in the household. The default is `person` or `PERNUM`.
        spouse: The column of the partner's number, which is 0 or empty for none. The default is `spouse` or `SPLOC`.
        sex: The column of sex. The default is `sex`, in upper or lower case.
        male: The value that marks a man in the column of sex. It is not needed if men are 1 and women are 2, or if the
            column has words such as "male" and "female".
        missing: What to do with people who lack a type or a market: `"raise"` an error, or `"drop"` them.

    Returns:
        A row for each market, relationship and pair of types, including the pairs with no couples. If a type is made
        of several columns, the table also has each of them, as in `man_age`. The column `survey_design` carries the
        design into the standard errors. The design survives `assign`, `merge` and filtering, but not a CSV file.

    Examples:
        Two couples, a single man and a single woman, each with a weight:

        >>> from jaxmatch.models import marriage
        >>> homes = pd.DataFrame({"his": ["a", "a", "b", None], "hers": ["a", None, "a", "a"], "w": [10, 20, 30, 40]})
        >>> print(marriage.tabulate(homes, man="his", woman="hers", weights="w").drop(columns="survey_design"))
          man woman  couples   men  women  single_men  single_women
        0   a     a     10.0  30.0   80.0        20.0          40.0
        1   b     a     30.0  30.0   80.0         0.0          40.0
    """
    check_choice("missing", missing, ("raise", "drop"))
    given = {"types": types, "man": man, "woman": woman, "market": market, "relationship": relationship}
    given |= {"strata": strata, "cluster": cluster, "household": household, "weights": weights}
    table = as_table(people, *given.values(), person, spouse, sex)
    names = {
        option: [x] if isinstance(x, str) and x in table.columns else _names(option, x) for option, x in given.items()
    }
    require_columns(table, [name for own in names.values() for name in own])
    if bool(names["types"]) == bool(names["man"]) or bool(names["man"]) != bool(names["woman"]):
        raise InputError("For a row per person, give types=. For a row per household, give man= and woman= instead.")

    is_kept = complete_rows(table, [*names["types"], *names["market"]], missing)
    sides = [names["types"] or names[role] for role in ("man", "woman")]
    if names["types"]:
        links = {"household": names["household"], "person": person, "spouse": spouse, "sex": sex}
        households = from_people(table, is_kept, links, male)
    else:
        households = from_households(table, is_kept, sides, missing)
    husbands = np.where(households.members.min(axis=0) >= 0, households.members[0], -1)
    if husbands.max(initial=-1) < 0:
        raise InputError(
            "No man and woman form a couple. Check the columns of the spouse and the sex, or man and woman."
        )
    couples = table[names["relationship"]].iloc[husbands[husbands >= 0]]
    complete_rows(couples, names["relationship"], "raise", "Every couple needs one.")
    _check_partners_agree(table, households, [*names["market"], *names["relationship"]])

    axes = [
        _Axis.of(table, "market", names["market"], households.records[0]),
        _Axis.of(table, "relationship", names["relationship"], husbands),
    ]
    for role, columns, records in zip(("man", "woman"), sides, households.members, strict=True):
        axes.append(_Axis.of(table, role, columns, records, f"{role}_" * bool(names["types"])))
    design = survey_weights.Design(weights, names["strata"], names["cluster"], replicate_weights, replicate_method)
    return _counted(table, households, axes, design)
