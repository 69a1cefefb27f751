"""Placement against the paper's method in NumPy, its full fit, and Weibull hazards against R and lifelines."""

from __future__ import annotations

import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
from common import ROOT, Case, Timed, converged, in_r

DRAWS = 512  # the default


def county(days: float, largest: float = np.inf) -> tuple[list[pd.DataFrame], dict[str, np.ndarray]]:
    """Simulate with this checkout, so that a release which is timed beside it gets the same tables."""
    code = "import pickle, sys; from jaxmatch.models import placement; "
    code += f"pickle.dump(placement.simulate(0, days={round(days)}), sys.stdout.buffer)"
    *tables, truth = pickle.loads(subprocess.check_output([sys.executable, "-c", code], cwd=ROOT))
    sizes = tables[2].groupby("market")[["child", "home"]].nunique().max(axis=1)
    return [table[table["market"].map(sizes) <= largest] for table in tables], truth


def gradient(days: int, largest: float, size: float) -> Timed:
    import jax

    from jaxmatch.models import placement

    tables, truth = county(days * size, largest)
    model = placement.Placement(*tables, placement.SIMULATED_FORMULA, draws=DRAWS)
    run, data = jax.jit(jax.value_and_grad(lambda params, data: model.loglik(params, data).sum())), model.data
    return Timed(lambda: jax.block_until_ready(run(truth, data)), lambda found: found[0])


def their_gradient() -> Timed:
    """Forward differences, the cheapest kind, in each parameter that the model leaves free."""
    from placement_baseline import Baseline

    import jaxmatch as jm
    from jaxmatch.models import placement

    tables, truth = county(59, 6)
    baseline = Baseline(*tables, lambda table: jm.design(placement.SIMULATED_FORMULA, table).matrix, DRAWS)
    free = {name: np.ones(value.shape, dtype=bool) for name, value in truth.items()}
    free |= {name: np.tril(mask) for name, mask in free.items() if name.endswith("_root")}
    free["mu"][2] = free["phi"][2] = free["child_taste_root"][:, 0] = free["home_taste_root"][:, 0] = False
    steps = [(name, at) for name, mask in free.items() for at in zip(*np.nonzero(mask), strict=True)]

    def differences() -> float:
        for name, at in steps:
            moved = truth[name].copy()
            moved[at] += 1e-7
            baseline.loglik(truth | {name: moved})
        return baseline.loglik(truth).sum()

    return Timed(differences, float)


def fit(days: int, size: float) -> Timed:
    from jaxmatch.models import placement

    tables = county(days * size)[0]
    return Timed(lambda: converged(placement.Placement(*tables, placement.SIMULATED_FORMULA).fit()))


def spells(size: float) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(int(23_596 * size), 30))).add_prefix("x")
    time = 400 * np.exp(table.to_numpy() @ np.linspace(-0.2, 0.2, 30)) * rng.weibull(1.1, len(table))
    limit = rng.uniform(0, 2000, len(table))
    return table.assign(time=np.minimum(time, limit), event=(time < limit).astype(int))


def weibull(size: float) -> Timed:
    from jaxmatch.models import duration

    table = spells(size)
    return Timed(
        lambda: converged(duration.CompetingRisks(table, " + ".join(table.columns[:30]), hazard="weibull").fit()),
        lambda found: found.loglik,
    )


def their_weibull() -> Timed:
    from lifelines import WeibullAFTFitter

    table = spells(1)
    return Timed(lambda: WeibullAFTFitter().fit(table, "time", "event"), lambda found: found.log_likelihood_)


def survreg() -> Timed:
    table = spells(1)
    return in_r("survreg", table, "library(survival)", "survreg(Surv(time, event) ~ ., table)$loglik[2]")


CASES = {
    "survreg": Case(
        "Weibull fit, 23,596 rows and 30 covariates, against R",
        weibull,
        "survreg in R",
        survreg,
        other_size=None,
        conda_forge=("r-base", "r-survival"),
    ),
    "weibull": Case(
        "Weibull fit, 23,596 rows and 30 covariates", weibull, "lifelines 0.30", their_weibull, ("lifelines==0.30.0",)
    ),
    "small": Case(
        "Placement likelihood and gradient, on the markets up to 6 by 6",
        partial(gradient, 59, 6),
        "NumPy",
        their_gradient,
        tolerance=1e-2,
    ),
    "months": Case("Placement likelihood and gradient, on all 1,469 markets of 59 days", partial(gradient, 59, np.inf)),
    "fit": Case("The default placement fit of 59 days, with errors", partial(fit, 59), other_size=None),
    "year": Case("The default placement fit of a year", partial(fit, 365), other_size=None),
}
