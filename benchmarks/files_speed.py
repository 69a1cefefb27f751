"""Reading a clean CSV file of a million simulated rows, against `pandas.read_csv`.

python benchmarks/files_speed.py

That prints our time and memory as multiples of pandas'. Each reader has a process of its own, and they take turns.
Memory is the rise in the process's peak over what its imports took.
"""

from __future__ import annotations

import json
import statistics
import subprocess
import sys
import tempfile
import time
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import Timed, hardware, peak_gigabytes, seconds

ROWS, ROWS_AT_ONCE, TURNS = 1_000_000, 20_000, 7


def simulated(kind: str, first: int) -> pd.DataFrame:
    rng, size = np.random.default_rng(first), ROWS_AT_ONCE
    table = pd.DataFrame({"id": first + np.arange(size), "age": rng.integers(18, 90, size), "y": rng.normal(size=size)})
    if kind == "numeric":
        return table.assign(**{f"x{i}": rng.normal(size=size).round(4) for i in range(5)})
    return table.assign(
        income=np.where(rng.random(size) < 0.1, np.nan, rng.lognormal(10, 1, size).round(2)),
        region=rng.choice(["North East", "London", "Wales, South", ""], size),
        name=[f"person{i}" for i in table["id"]],
        day=np.datetime64("2000-01-01") + rng.integers(7000, size=size),
        married=rng.random(size) < 0.5,
    )


@cache
def folder() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory()


def written(kind: str) -> Path:
    """A file that is written in pieces, so that making it does not set the process's peak memory."""
    path = Path(folder().name, f"{kind}.csv")
    with path.open("w") as stream:
        for first in range(0, ROWS, ROWS_AT_ONCE):
            simulated(kind, first).to_csv(stream, header=first == 0, index=False)
    return path


def reading(reader: str, path: Path) -> Timed:
    def check(table: pd.DataFrame) -> float:
        return float(table.select_dtypes("number").abs().mean().prod() + table.isna().sum().sum())

    if reader == "pandas":
        return Timed(partial(pd.read_csv, path), check)
    import jaxmatch as jm

    return Timed(partial(jm.read_table, path), check)


def measure(reader: str, path: str) -> None:
    timed = reading(reader, Path(path))
    before, tables = peak_gigabytes(), list[Any]()
    cold = seconds(lambda: tables.append(timed.run()))
    memory, check = peak_gigabytes() - before, timed.check(tables.pop())
    began = time.process_time()
    warm = seconds(timed.run)
    found = {"cold s": cold, "warm s": warm, "warm CPU s": time.process_time() - began, "peak GB": memory}
    print(json.dumps([found, check]))


def main() -> None:
    print(hardware())
    for kind in ("numeric", "mixed"):
        path, turns, checks = written(kind), {"jaxmatch": [], "pandas": []}, []
        for reader in [*turns] * TURNS:
            found, check = json.loads(subprocess.check_output([sys.executable, __file__, reader, path]))
            turns[reader].append(found)
            checks.append(check)
        np.testing.assert_allclose(checks, checks[0], rtol=1e-12)
        print(f"{kind}, {path.stat().st_size / 1e6:.0f} MB, the median of {TURNS} turns")
        for name in found:
            ours, theirs = (statistics.median(turn[name] for turn in taken) for taken in turns.values())
            print(f"  {name:<10} jaxmatch {ours:6.3f}  pandas {theirs:6.3f}  ratio {ours / theirs:.2f}")


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
