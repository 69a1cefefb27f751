from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from jax.scipy.stats import norm


def _probit(params, data):
    return norm.logcdf((2 * data["y"] - 1) * (data["X"] @ params["beta"]))


def _poisson(params, data):
    index = data["X"] @ params["beta"]
    return data["count"] * index - jnp.exp(index) - gammaln(data["count"] + 1)


def _normal(params, data):
    return norm.logpdf(data["level"], data["X"] @ params["beta"], params["sigma"])


def _linear(params, data):
    return data["Z"] * (data["outcome"] - data["W"] @ params["beta"])[:, None]


@pytest.fixture(scope="session")
def models():
    """Likelihoods and moments as a user would write them."""
    return SimpleNamespace(probit=_probit, poisson=_poisson, normal=_normal, linear=_linear)


@pytest.fixture(scope="session")
def data():
    rng, n = np.random.default_rng(0), 500
    X = np.c_[np.ones(n), rng.normal(size=(n, 2))]
    group, other = rng.integers(30, size=n), rng.integers(20, size=n)
    error = 0.8 * rng.normal(size=n) + 0.5 * rng.normal(size=30)[group] + 0.3 * rng.normal(size=20)[other]
    excluded = rng.normal(size=(n, 3))
    W = np.c_[X[:, :2], excluded.sum(1) + error + rng.normal(size=n)]
    beta = np.array([0.3, 0.8, -0.5])
    return {
        "X": X,
        "y": 1.0 * (X @ beta + error > 0),
        "count": rng.poisson(np.exp(X @ beta + error / 3)).astype(float),
        "level": X @ beta + error,
        "W": W,
        "Z": np.c_[X[:, :2], excluded],
        "outcome": W @ beta + error * (1 + np.abs(X[:, 1])),
        "group": group,
        "other": other,
        "copies": rng.integers(0, 4, n),
    }


@pytest.fixture
def start():
    return {"beta": np.zeros(3)}
