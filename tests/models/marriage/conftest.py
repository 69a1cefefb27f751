import numpy as np
import pandas as pd
import pytest

from jaxmatch.models import marriage


@pytest.fixture(scope="session")
def panel():
    return marriage.simulate(seed=1, states=12, scale=0.3)[0]


@pytest.fixture(scope="session")
def population():
    """Makes exact counts for 6 markets with 2 relationships and 3 by 4 types, whose gains are `relationship + gap`."""

    def make(alpha, beta):
        rng, rows = np.random.default_rng(0), []
        kind, man, woman = np.indices((2, 3, 4))
        gamma = -3 + 0.5 * kind - 0.7 * np.abs(man - woman)
        for market in range(6):
            men, women = rng.uniform(200, 2000, 3), rng.uniform(200, 2000, 4)
            couples = np.asarray(marriage.equilibrium(gamma, alpha, beta, men, women).couples)
            columns = {"relationship": np.array(["a", "b"])[kind], "man": man, "woman": woman, "couples": couples}
            columns |= {"men": men[man], "women": women[woman], "gap": np.abs(man - woman)}
            rows.append(pd.DataFrame({name: x.ravel() for name, x in columns.items()}).assign(market=market))
        return pd.concat(rows, ignore_index=True)

    return make
