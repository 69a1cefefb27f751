"""The family model's moments and Jacobian against the paper's way of computing them, and the time of whole fits.

python benchmarks/family_speed.py [jacobian] [fit]
"""

from __future__ import annotations

import json
import warnings

import family_baseline
import numpy as np
from common import dispatch, in_fresh_process, median_seconds, peak_gigabytes, seconds

_TIMED_FAMILIES = 24


def evaluation(families: str) -> None:
    import jax

    from jaxmatch.models import family

    table, tests, truth = family.simulate(0, families=int(families))
    model = family.Families(table, tests, **family.SIMULATED_FORMULAS)
    both = jax.jit(jax.jacfwd(lambda params, data: (model.moments(params, data)[0].mean(axis=0),) * 2, has_aux=True))
    data = model.moment_data()
    cold = seconds(lambda: jax.block_until_ready(both(truth, data)))
    warm = median_seconds(lambda: jax.block_until_ready(both(truth, data)), 5)
    print(json.dumps({"cold": cold, "warm": warm, "gigabytes": peak_gigabytes()}))


def jacobian() -> None:
    from jaxmatch.models import family

    table, tests, truth = family.simulate(0)
    x = np.hstack(list(truth.values()))
    few = {name: value[..., :_TIMED_FAMILIES] for name, value in family_baseline.arrays(table, tests).items()}
    peer = seconds(lambda: [family_baseline.features(x * (1 + 1e-2 * move), few) for move in np.eye(17, 16)])
    peer *= len(table) / _TIMED_FAMILIES
    print(f"NumPy with forward differences, scaled from {_TIMED_FAMILIES} families: {peer:.0f} s")
    for families in (426, 4260):
        own = in_fresh_process(__file__, "--evaluation", families)
        print(families, own, f"{peer * families / 426 / own['warm']:.0f}x warm", flush=True)


def one_fit(method: str) -> None:
    import jaxmatch as jm
    from jaxmatch.models import family

    table, tests, _ = family.simulate(0)
    warnings.simplefilter("ignore", jm.IdentificationWarning)  # the paper's divorce cost is only bounded below
    model, fits = family.Families(table, tests, **family.SIMULATED_FORMULAS), []
    cold = seconds(lambda: fits.append(model.fit(method=method)))
    facts = {"converged": fits[0].converged, "steps": fits[0].diagnostics.steps, "flat": fits[0].diagnostics.flat}
    print(json.dumps({"cold": cold, "gigabytes": peak_gigabytes(), **facts}))


def fit() -> None:
    for method in ("moments", "likelihood"):
        print(method, in_fresh_process(__file__, "--fit", method), flush=True)


if __name__ == "__main__":
    roles = {"--evaluation": evaluation, "--fit": one_fit}
    cases = {case.__name__: case for case in (jacobian, fit)}
    dispatch(roles, cases)
