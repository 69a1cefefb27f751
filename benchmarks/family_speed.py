"""The family model's moments and Jacobian against the paper's way of computing them, and a whole fit."""

from __future__ import annotations

import numpy as np
from common import Case, Timed, converged

_TIMED_FAMILIES = 24


def jacobian(size: float) -> Timed:
    import jax

    from jaxmatch.models import family

    table, tests, truth = family.simulate(0, families=int(426 * size))
    model = family.Families(table, tests, **family.SIMULATED_FORMULAS)
    both = jax.jit(jax.jacfwd(lambda params, data: (model.moments(params, data)[0].mean(axis=0),) * 2, has_aux=True))
    data = model.moment_data()
    return Timed(lambda: jax.block_until_ready(both(truth, data)))


def their_jacobian() -> Timed:
    import family_baseline

    from jaxmatch.models import family

    table, tests, truth = family.simulate(0)
    x = np.hstack(list(truth.values()))
    few = {name: value[..., :_TIMED_FAMILIES] for name, value in family_baseline.arrays(table, tests).items()}
    points = x * (1 + 1e-2 * np.eye(17, 16))
    return Timed(lambda: [family_baseline.features(point, few) for point in points], share=_TIMED_FAMILIES / len(table))


def fit(size: float) -> Timed:
    from jaxmatch.models import family

    tables = family.simulate(0, families=int(426 * size))[:2]
    return Timed(lambda: converged(family.Families(*tables, **family.SIMULATED_FORMULAS).fit()))


CASES = {
    "jacobian": Case("Family moments and their Jacobian, 426 families", jacobian, "NumPy, scaled", their_jacobian),
    "fit": Case("The family fit by moments", fit),
}
