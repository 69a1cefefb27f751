"""From a survey's records of persons, or of households, to couples and singles."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing, warn
from jaxmatch.frames.checks import complete_rows, interaction_codes, refuse_rows, require_columns
from jaxmatch.frames.identifiers import locate, positions_as_written
from jaxmatch.frames.value_labels import without_value_labels

_IPUMS = {"sex": "sex", "person": "pernum", "spouse": "sploc"}
_IPUMS_SAMPLES = ("sample", "year", "month")  # a household's serial number is unique only within these
_MEN, _WOMEN = {"1", "1.0", "m", "male", "man", "men"}, {"2", "2.0", "f", "w", "female", "woman", "women"}


class Households(NamedTuple):
    """Couples and lone people. A lone person is single, or is matched to someone whom the table leaves out."""

    members: np.ndarray  # (2, households): the record of the man and of the woman, or -1
    is_outside: np.ndarray  # whether a lone person is matched
    dwelling: np.ndarray  # for each record, a code for the household that was sampled

    @property
    def records(self) -> np.ndarray:
        """The array `members`, with a lone person's record standing in for the missing partner too."""
        return np.where(self.members < 0, self.members[::-1], self.members)


def column_named(table: pd.DataFrame, *names: str) -> str | None:
    """Return the first of these columns that the table has, ignoring upper and lower case."""
    present = {str(name).lower(): name for name in table.columns[::-1]}
    return next((present[name] for name in names if name in present), None)


def _link_column(table: pd.DataFrame, role: str, given: str | None) -> str:
    name = given or column_named(table, role, _IPUMS[role]) or _IPUMS[role].upper()
    require_columns(table, [name], f"Name it with {role}=. For a row per household, pass man= and woman= instead.")
    return name


def _is_man(table: pd.DataFrame, column: str, male: Any) -> np.ndarray:
    complete_rows(table, [column], "raise", "Fill it in, or remove those rows.")
    codes, labels = pd.factorize(table[column])
    if male is None:  # a value label, such as "1. Female", counts for more than its code
        texts = [re.sub(r"^[\W\d]+(?=[a-z])", "", str(value).strip().lower()) for value in labels]
        if set(texts) <= _MEN | _WOMEN:
            return np.isin(texts, list(_MEN))[codes]
    elif len(labels) <= 2 and (position := positions_as_written(labels, pd.Series([male], dtype=object))[0]) >= 0:
        return codes == position
    raise InputError(
        f"Column {column!r} holds {listing(labels)}. It needs two values. Unless they are 1 for men and 2 for women, "
        "or words such as male and female, give the men's with male=."
    )


def _partners(table: pd.DataFrame, dwelling: np.ndarray, person: str, spouse: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the record of each person's partner, or -1; and whether each has a partner, with a record or not."""
    complete_rows(table, [person], "raise", "Every person needs a number.")
    own, labels = pd.factorize(without_value_labels(table[person]))
    keys, links = pd.Index(dwelling * len(labels) + own), without_value_labels(table[spouse])
    remedy = 'Name the columns that identify a household, as in household=["YEAR", "SERIAL"].'
    refuse_rows(table, keys.duplicated(keep=False), f"Two people in a household have the same {person!r}", remedy)
    named = locate(labels, links)
    partner = np.where(named < 0, -1, keys.get_indexer(dwelling * len(labels) + named))
    itself = np.arange(len(table))
    refuse_rows(
        table,
        (partner >= 0) & ((partner[partner] != itself) | (partner == itself)),
        f"Column {spouse!r} names someone who does not name that person back",
        "Each person can have one partner. Correct the links, or remove those households.",
    )
    is_blank = links.isna() | (pd.to_numeric(links.astype(object), errors="coerce") <= 0) | (links.astype(str) == "")
    unknown = links[(named < 0) & ~is_blank.to_numpy()]
    if len(repeated := unknown[unknown.duplicated(keep=False)]):
        warn(
            f"Column {spouse!r} holds {listing(repeated.unique())} for {len(repeated):,} people, and nobody has that "
            f"{person!r}. They count as matched outside the table. If they are single, replace it with 0."
        )
    return partner, (partner >= 0) | ~is_blank.to_numpy()


def from_people(table: pd.DataFrame, is_kept: np.ndarray, columns: dict[str, Any], male: Any) -> Households:
    """Link partners' records into households. `columns` has the user's column, or None, for each linking role."""
    household = columns["household"] or [x for x in [column_named(table, "household", "serial")] if x]
    if not columns["household"] and household and household[0].lower() == "serial":
        household += [x for x in (column_named(table, name) for name in _IPUMS_SAMPLES) if x]
    complete_rows(table, household, "raise", "Every person needs a household.")
    dwelling = interaction_codes([table[name] for name in household]) if household else np.zeros(len(table), int)
    sex, person, spouse = (_link_column(table, role, columns[role]) for role in _IPUMS)
    is_man, (partner, is_matched) = _is_man(table, sex, male), _partners(table, dwelling, person, spouse)

    itself = np.arange(len(table))
    is_paired = (partner >= 0) & is_kept & is_kept[partner] & (is_man != is_man[partner])
    husbands, lone = itself[is_paired & is_man], itself[is_kept & ~is_paired]
    members = np.hstack([[husbands, partner[husbands]], np.where([is_man[lone], ~is_man[lone]], lone, -1)])
    if not household:  # the people's numbers are then unique in the whole table
        dwelling = pd.factorize(np.where(partner >= 0, np.minimum(partner, itself), itself))[0]
    return Households(members, np.r_[np.zeros(len(husbands), dtype=bool), is_matched[lone]], dwelling)


def from_households(table: pd.DataFrame, is_kept: np.ndarray, sides: list[list[str]], missing: str) -> Households:
    """Read households from a table with a row for each.

    If all of a partner's columns are empty, there is no such partner. If only some are empty, that partner is left out,
    and the other counts as matched outside the table.
    """
    known = [table[columns].notna().to_numpy() for columns in sides]
    is_there, is_whole = (np.stack([test(own, axis=1) for own in known]) for test in (np.any, np.all))
    if missing == "raise":
        problem = f"A partner has only some of {listing([name for columns in sides for name in columns])}"
        refuse_rows(table, (is_there != is_whole).any(axis=0), problem, 'Fill them in, or pass missing="drop".')
    rows = np.flatnonzero(is_kept & is_whole.any(axis=0))
    members = np.where(is_whole[:, rows], rows, -1)
    return Households(members, (is_there != is_whole).any(axis=0)[rows], np.arange(len(table)))
