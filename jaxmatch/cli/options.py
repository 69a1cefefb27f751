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

FILE = "Any table may be CSV or other delimited text, .xlsx, .parquet, .dta or .sav, and may be compressed."
Cluster = Annotated[str | None, Option(metavar="COLUMN", help="Column by which to cluster the standard errors.")]
MaxSteps = Annotated[int | None, Option(min=0, help="Largest number of steps that the optimiser may take.")]
Missing = Annotated[
    str, Option(help="What to do with rows that lack a value: raise to stop with an error, or drop to leave them out.")
]
Seed = Annotated[
    int, Option(min=0, help="Seed of the random numbers, such as simulation draws and random starting points.")
]
Choices = Annotated[
    str | None,
    Option(
        metavar="COLUMNS",
        help="Read lists that have one row per family and one column per choice. Give the columns' name before "
        'its number, such as "choice" for choice1 and choice2, or all their names, best first, with commas '
        "between.",
    ),
]
Pairs = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="Table with a row for each family and each option that it could list, holding traits of the pair "
        "such as distance. It needs --choices.",
    ),
]
Marks = Annotated[
    str | None,
    Option(
        metavar="COLUMNS",
        help="Columns in which a family names an option, such as the school of its zone, with commas between. "
        "Each becomes an indicator that is 1 for that option and 0 for the others. It needs --choices.",
    ),
]


def formula(text: str) -> Any:
    """Return an option whose value is a formula, with a warning after its help that a formula is code."""
    return Option(metavar="FORMULA", help=f"{text} A formula is run as Python code.")


def numbers(option: str, text: str | None) -> np.ndarray | None:
    """Parse a vector written `1,2`, or a matrix with semicolons between its rows."""
    if text is None:
        return None
    try:
        rows = np.array([[float(x) for x in row.split(",")] for row in text.split(";")])
    except ValueError:
        raise InputError(f'{option} must be numbers such as "0.5,1", with ";" between rows, not {text!r}.') from None
    return rows if ";" in text else rows[0]


def names(text: str | None) -> list[str]:
    """Split a text into the names between its commas."""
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
    """Parse options written `name=1.5` into a dict of numbers."""
    try:
        return {name.strip(): float(value) for name, _, value in (text.rpartition("=") for text in texts or ())}
    except ValueError:
        raise InputError(f"Write {option} as NAME=NUMBER, with a parameter's label from the summary.") from None


def number_or_name(text: str | None) -> Any:
    """Return the text as a number if it is one, and otherwise unchanged."""
    try:
        return float(text or "")
    except ValueError:
        return text


Fixed = Annotated[
    list[str] | None,
    Option(
        metavar="NAME=VALUE",
        help="Hold a parameter at a value instead of estimating it. NAME is its label in the printed summary. "
        "Repeat the option for several parameters.",
    ),
]
