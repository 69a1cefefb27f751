"""The singular values of an affinity matrix: indices of attraction, and tests of how many there are.

`units` has the products of the traits' standard deviations, by which the matrix is multiplied first.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.inference import Estimates, Fit, Linearization
from jaxmatch.models.marriage.result_tables import as_row


@jax.jit
def _decomposed(matrix: Array) -> dict[str, Array]:
    """Return the singular values and vectors, with each pair signed so that its largest men's weight is positive."""
    men, strength, women = jnp.linalg.svd(matrix, full_matrices=False)
    signs = jnp.sign(jnp.take_along_axis(men, jnp.abs(men).argmax(axis=0)[None], axis=0))
    return {"strength": strength, "share": strength / strength.sum(), "men": signs * men, "women": signs * women.T}


def indices(fit: Fit, matrix: pd.DataFrame, units: np.ndarray) -> Estimates:
    """Return the pairs of indices of attraction, with standard errors by the delta method."""
    pairs = [f"index {k + 1}" for k in range(min(matrix.shape))]
    standardized, moves = matrix.to_numpy() * units, np.eye(units.size).reshape(-1, *units.shape) * units[None]
    values, slopes = jax.vmap(lambda move: jax.jvp(_decomposed, (standardized,), (move,)), out_axes=(None, 0))(moves)
    found = {name: pd.Series(np.asarray(values[name]), pairs) for name in ("strength", "share")}
    for sex, traits in zip(("men", "women"), matrix.axes, strict=True):
        found[sex] = pd.DataFrame(np.asarray(values[sex]), traits, pairs)
    jacobian = np.hstack([np.reshape(slopes[name], (units.size, -1)) for name in found]).T
    return fit.derive(Linearization.of(found, jacobian)).with_description("Saliency analysis")


def rank_tests(fit: Fit, matrix: np.ndarray, units: np.ndarray) -> pd.DataFrame:
    """Return a Wald test of each rank.

    Under rank r, the matrix is zero when projected on the singular vectors after the first r. The sampling error of
    those vectors does not affect the test's limiting distribution, so they are taken as known.
    """
    (men, _, women), results = np.linalg.svd(matrix * units), []
    for rank in range(min(matrix.shape)):
        jacobian = np.kron(men[:, rank:].T, women[rank:]) * units.ravel()
        test = fit.wald(Linearization.of(jacobian @ matrix.ravel(), jacobian))
        results.append(as_row(test))
    return pd.DataFrame(results).rename_axis("rank")
