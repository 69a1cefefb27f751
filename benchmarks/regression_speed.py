"""Two-stage least squares with two absorbed effects, against pyfixest and R's fixest, and the tests that follow it.

Every contender starts from a table in memory and ends with standard errors and a first stage.
"""

from __future__ import annotations

import os
from functools import partial
from typing import Any

import numpy as np
from common import Case, Timed, in_r

ROWS = 1_000_000
FORMULA, THEIR_FORMULA = "y ~ x1 + x2 + [w ~ z1 + z2]", "y ~ x1 + x2 | worker + firm | w ~ z1 + z2"
PYFIXEST = {"peer": "pyfixest 0.60", "requirements": ("pyfixest==0.60.0",)}
FIXEST = {"peer": "fixest 0.14 in R", "conda_forge": ("r-fixest=0.14",), "other_size": None}


def simulated(rows: int, moving: float = 1.0) -> Any:
    """A worker has 50 rows and a firm 2,000. A share `moving` of the rows is away from the worker's own firm."""
    import pandas as pd

    rng, workers, firms = np.random.default_rng(0), rows // 50, max(2, rows // 2000)
    table = pd.DataFrame(rng.normal(size=(rows, 4)), columns=["x1", "x2", "z1", "z2"])
    worker = rng.integers(workers, size=rows)
    firm = np.where(rng.random(rows) < moving, rng.integers(firms, size=rows), worker % firms)
    effects, error = rng.normal(size=workers)[worker] + rng.normal(size=firms)[firm], rng.normal(size=rows)
    w = table["z1"] + table["z2"] + effects + error + rng.normal(size=rows)
    return table.assign(worker=worker, firm=firm, w=w, y=w + table["x1"] - table["x2"] + effects + error)


def ours(is_clustered: bool, moving: float, size: float) -> Timed:
    import jaxmatch as jm

    table, cluster = simulated(int(ROWS * size), moving), "worker" if is_clustered else None
    return Timed(lambda: jm.iv(FORMULA, table, "worker + firm", cluster=cluster).std_errors["w"], float)


def pyfixest(is_clustered: bool, moving: float) -> Timed:
    from pyfixest import feols

    def error(table: Any) -> float:
        return feols(THEIR_FORMULA, table, vcov={"CRV1": "worker"} if is_clustered else "hetero").se()["w"]

    error(simulated(5000))  # so that whatever it compiles is not timed
    return Timed(partial(error, simulated(ROWS, moving)), float)


def fixest(is_clustered: bool, moving: float) -> Timed:
    table, threads = simulated(ROWS, moving), os.environ.get("OMP_NUM_THREADS", str(os.cpu_count()))
    setup = "table$worker <- as.integer(table$worker); table$firm <- as.integer(table$firm)"
    fit = (
        f"fixest::feols({THEIR_FORMULA}, table, vcov = {'~worker' if is_clustered else repr('hetero')}, notes = FALSE)"
    )
    return in_r("fixest", table, f"{setup}; fixest::setFixest_nthreads({threads})", f"fixest::se({fit})[['fit_w']]")


def wild_bootstrap(size: float) -> Timed:
    import jaxmatch as jm

    table = simulated(int(100_000 * size))
    fit = jm.iv(FORMULA, table, "worker + firm", cluster=table["firm"] % 50)
    return Timed(partial(jm.wild_bootstrap, fit, table, "w", 1.0))


def cases(key: str, title: str, is_clustered: bool, moving: float = 1.0) -> dict[str, Case]:
    own, design = partial(ours, is_clustered, moving), (is_clustered, moving)
    return {
        f"{key}_pyfixest": Case(title, own, theirs=partial(pyfixest, *design), other_size=0.1, **PYFIXEST),
        f"{key}_fixest": Case(f"{title}, against R", own, theirs=partial(fixest, *design), **FIXEST),
    }


CASES = {
    **cases("robust", "2SLS with two absorbed effects, 1,000,000 rows", False),
    **cases("clustered", "2SLS with 20,000 clusters, 1,000,000 rows", True),
    **cases("movers", "2SLS where 1% of 1,000,000 rows link the two effects", False, 0.01),
    "wild": Case(
        "Wild bootstrap of 2SLS and its confidence set: 100,000 rows, 50 clusters, 9,999 samples", wild_bootstrap
    ),
}
