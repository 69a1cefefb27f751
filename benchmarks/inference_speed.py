"""The core on logits written as a user would, and the time to import it."""

from __future__ import annotations

import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import Case, Timed, converged


def simulated_logit(rows: int, columns: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns))
    return {"X": X, "y": 1.0 * (X @ np.linspace(-0.3, 0.3, columns) + rng.logistic(size=rows) > 0)}


def logit(beta: Any, data: dict[str, Any]) -> Any:
    import jax

    return jax.nn.log_sigmoid((2 * data["y"] - 1) * (data["X"] @ beta))


def large(size: float) -> Timed:
    import jaxmatch as jm

    data = simulated_logit(int(100_000 * size), 50)
    return Timed(lambda: converged(jm.mle(logit, np.zeros(50), data)), lambda fit: fit.std_errors[0])


def their_large() -> Timed:
    from statsmodels.discrete.discrete_model import Logit

    data = simulated_logit(100_000, 50)
    return Timed(lambda: Logit(data["y"], data["X"], check_rank=False).fit(disp=0).bse[0], float)


def bootstrap(rows: int, columns: int, vectorize: bool, size: float) -> Timed:
    """A release that lacks `jm.estimate` always runs a loop of `jm.mle`, on the same resamples."""
    import jaxmatch as jm

    data, start = simulated_logit(rows, columns), np.zeros(columns)
    clusters = np.random.default_rng(1).integers(500, size=rows)
    if vectorize and hasattr(jm, "estimate"):
        refit, options = partial(jm.estimate, jm.Likelihood(logit, start), data), {"vectorize": True}
    else:
        refit, options = lambda weights: jm.mle(logit, start, data, weights=weights), {}
    return Timed(
        partial(jm.bootstrap, refit, clusters, replicates=int(200 * size), **options), lambda x: x.std_errors[0]
    )


def importing(code: str, *_: float) -> Timed:
    return Timed(partial(subprocess.run, [sys.executable, "-c", code], check=True, cwd=Path(__file__).parent))


CASES = {
    "logit": Case("Your own logit, 100,000 rows and 50 parameters", large, "statsmodels", their_large),
    "bootstrap": Case(
        "200 bootstrap refits of a logit, 20,000 rows and 10 parameters",
        partial(bootstrap, 20_000, 10, False),
        other_size=0.1,
    ),
    "vectorized": Case(
        "200 vectorized bootstrap refits, 20,000 rows and 10 parameters",
        partial(bootstrap, 20_000, 10, True),
        other_size=0.1,
    ),
    "small": Case("200 vectorized bootstrap refits, 2,000 rows and 5 parameters", partial(bootstrap, 2000, 5, True)),
    "import": Case(
        "`from jaxmatch import *`, in a new process",
        partial(importing, "from jaxmatch import *"),
        "jax and pandas",
        partial(importing, "import jax, pandas"),
        other_size=None,
    ),
}
