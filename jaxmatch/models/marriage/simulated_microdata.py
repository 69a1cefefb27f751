"""Simulated records of persons from a household survey, and of couples with continuous traits."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.limits import MOST_ROWS, check_size
from jaxmatch.models.marriage.kernels.equilibrium import equilibrium

_TRAITS = ("education", "height", "risk")
_AFFINITY = ((0.6, 0.1, 0.0), (0.05, 0.25, 0.0), (0.0, -0.05, 0.12))
_GAINS = (-1.0, 0.9, 0.2)
_PER_STRATUM = 10  # clusters


def simulate_people(seed: int = 0, *, households: int = 5_000, clusters: int = 200) -> tuple[pd.DataFrame, Any]:
    """Simulate a household survey of one Choo-Siow market, with a row per person and the column names of IPUMS.

    A person's type is `EDUC`, which is 1, 2 or 3. Each cluster has its own mix of households, those with a member of
    type 3 are oversampled, and the weights vary.

    Args:
        seed: The seed of the random numbers.
        households: The number of households sampled. Each is a couple or a single person.
        clusters: The number of primary sampling units. A stratum has about ten of them.

    Returns:
        The records for `tabulate`, and the true parameters for `gains="I(man == woman) + man"`.

    Examples:
        >>> from jaxmatch.models import marriage
        >>> people, truth = marriage.simulate_people(seed=0, households=100, clusters=20)
        >>> list(people.columns)
        ['SERIAL', 'PERNUM', 'SPLOC', 'SEX', 'EDUC', 'PERWT', 'STRATA', 'CLUSTER']
        >>> truth["gains"].tolist()
        [-1.0, 0.9, 0.2]
    """
    check_size("households", households, MOST_ROWS)
    check_size("clusters", clusters, households, 2)
    rng, (man, woman) = np.random.default_rng(seed), 1 + np.indices((3, 3))
    gains = _GAINS[0] + _GAINS[1] * (man == woman) + _GAINS[2] * man
    solved = equilibrium(gains[None], 0.5, 0.5, np.array([2e5, 5e5, 3e5]), np.array([1.5e5, 5e5, 4e5]))
    population = np.r_[np.ravel(solved.couples), solved.single_men, solved.single_women]
    types = np.c_[[man.ravel(), woman.ravel()], np.kron(np.eye(2, dtype=int), [1, 2, 3])].T  # zero for nobody

    chances = population * np.where(types.max(axis=1) == 3, 2.0, 1.0)
    chances /= chances.sum()
    cluster, mixes = np.arange(households) * clusters // households, rng.dirichlet(30 * chances, clusters)
    kind = np.minimum((rng.random((households, 1)) > mixes.cumsum(axis=1)[cluster]).sum(axis=1), len(chances) - 1)
    weight = (population / chances / households)[kind] * rng.lognormal(-0.18, 0.6, households)
    home, sex = np.nonzero(types[kind])
    is_couple = types[kind].all(axis=1)[home]
    columns = {"SERIAL": home + 1, "PERNUM": 1 + sex * is_couple, "SPLOC": (2 - sex) * is_couple, "SEX": 1 + sex}
    columns |= {
        "EDUC": types[kind[home], sex],
        "PERWT": (weight[home] * rng.lognormal(-0.005, 0.1, len(home))).round(2),
    }
    columns |= {"STRATA": 1 + cluster[home] % max(clusters // _PER_STRATUM, 1), "CLUSTER": 1 + cluster[home]}
    return pd.DataFrame(columns), {"gains": np.array(_GAINS)}


def simulate_couples(seed: int = 0, *, couples: int = 1_000, affinity: Any = None) -> tuple[pd.DataFrame, Any]:
    """Simulate couples who match on three continuous traits: education, height and appetite for risk.

    Each trait is standard normal, and a person's three traits are independent of one another.

    Args:
        seed: The seed of the random numbers.
        couples: The number of couples.
        affinity: The true 3 by 3 affinity matrix, with the men's traits in rows and the women's in columns. The default
            has 0.6, 0.25 and 0.12 on its diagonal, and smaller entries elsewhere.

    Returns:
        A table for `Affinity` with a row per couple, and the true parameters in the shape of `fit.params`.

    Examples:
        >>> from jaxmatch.models import marriage
        >>> couples, truth = marriage.simulate_couples(seed=0, couples=300)
        >>> list(couples.columns)
        ['education_m', 'height_m', 'risk_m', 'education_w', 'height_w', 'risk_w']
        >>> np.diag(truth["affinity"]).tolist()
        [0.6, 0.25, 0.12]
    """
    check_size("couples", couples, MOST_ROWS)
    matrix = np.array(_AFFINITY if affinity is None else affinity, dtype=float)
    if matrix.shape != (3, 3) or not np.isfinite(matrix).all():
        raise InputError("affinity must be a 3 by 3 matrix of numbers.")
    men, strength, women = np.linalg.svd(matrix)
    correlation = 2 * strength / (1 + np.sqrt(1 + 4 * strength**2))  # so that strength = r / (1 - r^2)
    his, noise = np.random.default_rng(seed).normal(size=(2, couples, 3))
    hers = correlation * his + np.sqrt(1 - correlation**2) * noise
    names = [f"{trait}_{sex}" for sex in "mw" for trait in _TRAITS]
    return pd.DataFrame(np.hstack([his @ men.T, hers @ women]), columns=names), {"affinity": matrix}
