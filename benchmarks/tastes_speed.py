"""The estimators of Galichon and Salanié, and the nested logit's equilibrium, against cupid-matching.

`python benchmarks/tastes_speed.py`, in the peer's environment, prints the peer's figures that the tests hold us to.
"""

from __future__ import annotations

import contextlib
import io
import json
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import Case, Timed, converged
from marriage_speed import PEER

GAINS = "0 + one + x + y + xy + gap + older + xxy + xyy"
INTERACTIONS = slice(3, None)
TRUE = np.array([-2.0, 0.3, -0.2, 0.5, -1.2, 0.3, 0.2, -0.2])
NESTING = np.array([0.7, 0.7, 0.6, 0.8])  # the men's, then the women's. If the men's differ, the peer errs.
MODELS: dict[str, dict[str, Any]] = {
    "choo_siow": {"exponents": "choo_siow"},
    "by_sex": {"exponents": "heteroskedastic"},
    "by_type": {"exponents": "heteroskedastic", "scales": "C(man) + C(woman)"},
    "nested": {"exponents": "nested", "nests": {"men": "her_nest", "women": "his_nest"}},
    "no_singles": {"singles": False},
}


def market(types: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the bases, and a sample's couples, single men and single women. Each side has 10 million people."""
    rng = np.random.default_rng(0)
    x, y = np.meshgrid(*[np.linspace(-1, 1, types)] * 2, indexing="ij")
    bases = np.stack([x**0, x, y, x * y, np.abs(x - y), x > y, x * x * y, x * y * y], axis=2)
    kernel, (men, women) = np.exp(bases @ TRUE) * 8 / types, rng.uniform(0.5, 1.5, (2, types)) * 1e7 / types
    left, right = np.sqrt(men), np.sqrt(women)
    for _ in range(200):  # the roots of the singles in Choo and Siow's model
        left = np.sqrt(men + (kernel @ right) ** 2 / 4) - kernel @ right / 2
        right = np.sqrt(women + (left @ kernel) ** 2 / 4) - left @ kernel / 2
    return bases, *(1.0 * rng.poisson(mean) for mean in (kernel * np.outer(left, right), left**2, right**2))


def table_of(types: int) -> pd.DataFrame:
    (bases, couples, men, women), (man, woman) = market(types), np.indices((types, types)).reshape(2, -1)
    columns = {"man": man, "woman": woman, "couples": couples.ravel(), "single_men": men[man]}
    columns |= {"single_women": women[woman], "his_nest": 2 * man // types, "her_nest": 2 * woman // types}
    return pd.DataFrame(columns | dict(zip(GAINS.split(" + ")[1:], bases.reshape(len(man), -1).T, strict=True)))


def fitted(name: str, method: str, types: int, size: float) -> Timed:
    """From the table, so the formula and the checks are timed too. It takes two steps, as the peer does."""
    from jaxmatch.models import marriage

    table, options = table_of(round(types * size**0.5)), {"steps": 2} if method == "min_distance" else {}
    return Timed(
        lambda: converged(marriage.Marriage(table, GAINS, **MODELS[name]).fit(method, **options)),
        lambda fit: 2 * fit.params["gains"][-4],
    )


def halves(types: int) -> list[list[int]]:
    return [(1 + np.flatnonzero(2 * np.arange(types) // types == nest)).tolist() for nest in range(2)]


def in_two_steps(sample: Any, bases: np.ndarray, entropy: Any, nests: Any) -> Any:
    """Run the peer's estimator for an entropy with parameters, on which version 1.3 raises an IndexError.

    The first step is its own least squares. The second is its estimator, with its analytic Hessians at those values.
    """
    from cupid_matching import entropy as entropies
    from cupid_matching import min_distance

    columns = np.concatenate([entropy.e_fun(sample, nests), bases], axis=2)
    first = np.linalg.lstsq(columns.reshape(-1, columns.shape[2]), -entropy.e0_fun(sample, nests).ravel())[0]

    def at_first(constant: Any, slopes: Any, *given: Any) -> tuple[np.ndarray, ...]:
        return tuple(a + b @ first[: -bases.shape[2]] for a, b in zip(constant(*given), slopes(*given), strict=True))

    hessians = tuple(partial(at_first, *pair) for pair in zip(entropy.e0_derivative, entropy.e_derivative, strict=True))
    held = entropies.EntropyFunctions(entropy.e0_fun, hessian="provided", e0_derivative=hessians)
    return min_distance.estimate_semilinear_mde(sample, columns, held, additional_parameters=nests)


def their_fitted(name: str, method: str, types: int) -> Timed:
    from cupid_matching import choo_siow, choo_siow_no_singles, matching_utils, min_distance, nested_logit, poisson_glm
    from cupid_matching import choo_siow_gender_heteroskedastic as by_sex
    from cupid_matching import choo_siow_heteroskedastic as by_type

    (bases, couples, men, women), alone = market(types), name == "no_singles"
    supplies = couples.sum(1) + men * (not alone), couples.sum(0) + women * (not alone)
    sample = matching_utils.Matching(couples, *supplies, alone)
    bases, nests = bases[..., INTERACTIONS] if alone else bases, [halves(types)] * 2 if name == "nested" else None
    if method == "moments":
        run = partial(poisson_glm.choo_siow_poisson_glm, sample, bases, no_singles=alone, verbose=0)
        return Timed(run, lambda found: found.estimated_beta[-4])
    entropy = {
        "choo_siow": choo_siow.entropy_choo_siow,
        "by_sex": by_sex.entropy_choo_siow_gender_heteroskedastic,
        "by_type": by_type.entropy_choo_siow_heteroskedastic,
        "nested": nested_logit.setup_standard_nested_logit(*[halves(types)] * 2)[0],
        "no_singles": choo_siow_no_singles.entropy_choo_siow_no_singles,
    }[name]

    def estimate() -> Any:
        if entropy.parameter_dependent:
            return in_two_steps(sample, bases, entropy, nests)
        with contextlib.redirect_stdout(io.StringIO()):
            return min_distance.estimate_semilinear_mde(sample, bases, entropy, alone)

    return Timed(estimate, lambda found: found.estimated_coefficients[-4])


def nested_market(types: int) -> tuple[np.ndarray, ...]:
    bases, couples, men, women = market(types)
    return bases @ TRUE, (men + couples.sum(1)) / 1e4, (women + couples.sum(0)) / 1e4


def nested_solved(types: int, size: float) -> Timed:
    import jax

    from jaxmatch.models import marriage

    gains, men, women = jax.device_put(nested_market(types := round(types * size**0.5)))
    nest, gains = 2 * np.arange(types) // types, gains[None]
    nests = {"men_nests": nest[None, None], "women_nests": nest[None, :, None]}
    nests = jax.device_put(nests | {"men_nesting": NESTING[:2], "women_nesting": NESTING[2:]})
    return Timed(lambda: marriage.nested_equilibrium(gains, men, women, **nests).couples.block_until_ready(), np.sum)


def their_nested_solved(types: int, nesting: np.ndarray = NESTING) -> Timed:
    from cupid_matching.model_classes import NestedLogitPrimitives

    gains, men, women = nested_market(types)
    model = NestedLogitPrimitives(2 * gains, men, women, halves(types), halves(types), nesting)
    return Timed(lambda: model.ipfp_nested_logit_solver(tol=1e-10)[0].muxy, np.sum)


def estimator(title: str, name: str, types: int, method: str = "min_distance", tolerance: float = 1e-4) -> Case:
    ours, theirs = (partial(own, name, method, types) for own in (fitted, their_fitted))
    return Case(f"{title}, {types} types a side", ours, theirs=theirs, **PEER, tolerance=tolerance)


CASES = {
    "small": estimator("Minimum distance, Choo-Siow", "choo_siow", 25),
    "choo_siow": estimator("Minimum distance, Choo-Siow", "choo_siow", 60),
    "by_sex": estimator("Minimum distance, a scale for each sex", "by_sex", 60),
    "by_type": estimator("Minimum distance, a scale for each type", "by_type", 60),
    "nested": estimator("Minimum distance, nested logit", "nested", 60),
    "no_singles": estimator("Minimum distance, no singles", "no_singles", 60),
    "moments": estimator("Moment matching, no singles", "no_singles", 60, "moments", 1e-2),
    "solver": Case(
        "Nested logit equilibrium, 60 types a side",
        partial(nested_solved, 60),
        theirs=partial(their_nested_solved, 60),
        **PEER,
    ),
}


def reference(types: int = 5) -> dict[str, Any]:
    from cupid_matching import ipfp_solvers

    gains, men, women = nested_market(types)
    scales = np.linspace(1, 2, types), np.linspace(1.5, 0.6, types)
    found = {
        "nested": their_nested_solved(types).run(),
        "heteroskedastic": ipfp_solvers.ipfp_heteroskedastic_solver(2 * gains, men, women, *scales, tol=1e-13)[0].muxy,
        "balanced": ipfp_solvers.ipfp_homoskedastic_no_singles_solver(2 * gains, men, men[::-1], tol=1e-13)[0],
    }
    fits = {name: their_fitted(name, "min_distance", types).run() for name in MODELS}
    return {
        "simulated table": table_of(types).to_dict("list"),
        "market": [x.tolist() for x in (gains, men, women)],
        "couples": {name: couples.tolist() for name, couples in found.items()},
        "moments": their_fitted("no_singles", "moments", types).run().estimated_beta.tolist(),
        "min_distance": {
            name: [x.estimated_coefficients.tolist(), x.stderrs_coefficients.tolist(), x.test_statistic, x.ndf]
            for name, x in fits.items()
        },
    }


if __name__ == "__main__":
    print(json.dumps(reference()))
