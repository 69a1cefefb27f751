"""Options that several commands take, and the reading of their values."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

from jaxmatch.errors import InputError
from jaxmatch.frames.wide_lists import from_wide

FILE = "CSV or other delimited text, .xlsx, .parquet, .dta or .sav, which may be compressed."
Cluster = Annotated[str | None, Option(metavar="COLUMN", help="Column of clusters.")]
MaxSteps = Annotated[int | None, Option(min=0, help="A limit on the optimiser's steps.")]
Missing = Annotated[str, Option(help="For rows that lack a value: raise or drop.")]
Seed = Annotated[int, Option(min=0, help="For anything random.")]
Choices = Annotated[
    str | None,
    Option(
        metavar="COLUMNS",
        help='For lists with a row per family: what their columns are called before their numbers, such as "choice", '
        "or all their names with commas between.",
    ),
]
Pairs = Annotated[
    Path | None, Option(metavar="FILE", help="With --choices, a row per family and option, such as their distances.")
]
Marks = Annotated[
    str | None,
    Option(
        metavar="COLUMNS",
        help="With --choices, columns that name an option, such as the zone's school. Each becomes 1 there, else 0.",
    ),
]


def formula(holds: str) -> Any:
    return Option(metavar="FORMULA", help=f"{holds} It is run as Python.")


def numbers(option: str, text: str | None) -> np.ndarray | None:
    """A vector written `1,2`, or a matrix with semicolons between its rows."""
    if text is None:
        return None
    try:
        rows = np.array([[float(x) for x in row.split(",")] for row in text.split(";")])
    except ValueError:
        raise InputError(f'{option} must be numbers such as "0.5,1", with ";" between rows, not {text!r}.') from None
    return rows if ";" in text else rows[0]


def names(text: str | None) -> list[str]:
    """Names with commas between them."""
    return [name.strip() for name in text.split(",")] if text else []


def as_long(
    lists: Any, options: Any, chooser: str, option: str, choices: str | None, pairs: Any, marks: str | None
) -> Any:
    """Return lists with a row per chooser and option. Without `--choices`, they have that already."""
    if choices is None:
        if options is not None or pairs is not None or marks:
            raise InputError("--options, --pairs and --marks are for lists with a row per family. Add --choices.")
        if option not in lists and (first := [x for x in lists if re.fullmatch(r"(?i)choice[._ ]?1", str(x))]):
            raise InputError(f"The lists have {first[0]!r} but no column {option!r}. Pass --choices choice.")
        return lists
    if options is None:
        raise InputError("--choices needs the table of all the options, listed or not. Add --options.")
    columns = names(choices) if "," in choices else choices
    return from_wide(lists, options, chooser, option, columns, pairs=pairs, marks=names(marks))


def settings(option: str, texts: Iterable[str] | None) -> dict[str, float]:
    """Values by name, from options written `name=1.5`."""
    try:
        return {name.strip(): float(value) for name, _, value in (text.rpartition("=") for text in texts or ())}
    except ValueError:
        raise InputError(f"Write {option} as NAME=NUMBER, with a parameter's label from the summary.") from None


def number_or_name(text: str | None) -> Any:
    try:
        return float(text or "")
    except ValueError:
        return text


Fixed = Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Hold a parameter. Repeat it for several.")]
