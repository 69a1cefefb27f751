"""The largest sizes that are accepted. Each is far above real use, and `docs/limits.md` lists them.

A size beyond its limit is almost surely a slip, such as `draws=10**9`. It is refused before any memory is taken.
"""

from __future__ import annotations

import math

from jaxmatch.errors import InputError, check_count

MOST_DRAWS = 1_000_000  # simulation draws or paths for each unit
MOST_NODES = 300  # quadrature nodes in one dimension
MOST_REPLICATES = 1_000_000  # of a bootstrap, a Monte Carlo study or a simulated interval
MOST_STARTS = 10_000
MOST_REPEATS = 10_000  # steps of GMM, points of a profile, or past steps that an algorithm remembers
MOST_PARAMETERS = 20_000  # or moments; their covariance alone then takes 3.2 GB
MOST_DIGITS = 100  # decimal places in a table
MOST_TERMS = 20_000  # of a formula, once `*` and `**` are expanded
MOST_COLUMNS = 50_000  # of a design matrix
MOST_SPARSE_LEVELS = 2_000  # dummies or other columns, where there is about one for every row
MOST_ROWS = 100_000_000  # that a simulator makes
MOST_ENTRIES = 4 * 10**9  # in any one array, which then takes 32 GB
MOST_TEXT_BYTES = 2 * 10**9  # of a delimited file
MOST_BINARY_BYTES = 32 * 10**9  # of a Stata or SPSS file, or of a Parquet table in memory
MOST_UNPACKED_BYTES = 2 * 10**9  # of a compressed file or an Excel workbook


def check_size(option: str, value: object, most: int, least: int = 1) -> None:
    """Refuse anything but a whole number from `least` to `most`."""
    check_count(option, value, least)
    if value > most:  # type: ignore[operator]
        raise InputError(f"{option} is {value:,}, and the limit is {most:,}. Use a smaller number.")


def check_entries(sizes: dict[str, int], remedy: str) -> None:
    """Refuse sizes that are each allowed, but whose product is too many numbers to hold.

    Args:
        sizes: The length of each axis of the array, by a plural name such as `"draws"`.
        remedy: A sentence that says which option to change.
    """
    entries = math.prod(map(int, sizes.values()))
    if entries > MOST_ENTRIES:
        shape = " by ".join(f"{size:,} {name}" for name, size in sizes.items())
        raise InputError(
            f"{shape} would take {8 * entries / 1e9:,.0f} GB, and the limit for one array is "
            f"{8 * MOST_ENTRIES / 1e9:.0f} GB. {remedy}"
        )
