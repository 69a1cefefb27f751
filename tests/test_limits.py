"""The estimators and formulas refuse absurd sizes before they take any memory."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch import limits
from jaxmatch.report import archive

SETUP = """
import numpy as np, pandas as pd
import jaxmatch as jm

table = pd.DataFrame(np.random.default_rng(0).normal(size=(30_000, 21)), columns=["y", *(f"x{i}" for i in range(20))])
table = table.assign(id=np.arange(30_000), a=np.arange(30_000) % 190, b=np.arange(30_000) // 170)
xs, y = list(table.columns[1:21]), table["y"].to_numpy()
loglik, moments = (lambda m, y: -((y - m) ** 2)), (lambda m, y: (y - m)[:, None])
fit = jm.mle(loglik, 0.0, y)
"""
CALLS = [
    "jm.design('*'.join(xs), table)",
    "jm.iv('y ~ ' + '*'.join(xs), table.head(50))",
    "jm.design('*'.join(xs[:12]), table.head(50))",
    "jm.design('(' + '+'.join(xs) + ')**20', table)",
    "jm.iv('y ~ C(id)', table)",
    "jm.iv('y ~ id', table.assign(id='p' + table['id'].astype(str)))",
    "jm.design('C(x0 + 1)', table)",
    "jm.design('C(a):C(b)', table)",
    "jm.design('poly(x0, 10**6)', table)",
    "jm.design('bs(x0, df=10**6)', table)",
    "jm.mle(loglik, np.broadcast_to(0.0, 10**9), y)",
    "jm.mle(loglik, {i: np.zeros(10**4) for i in range(100)}, y)",
    "jm.Covariance(np.broadcast_to(0.0, (10**5, 10**5)))",
    "jm.mle(loglik, 0.0, y, starts=10**9)",
    "jm.gmm(moments, 0.0, y, starts=10**9)",
    "jm.gmm(moments, 0.0, y, steps=10**9)",
    "jm.gmm(lambda m, y: (y - m)[:, None] * (y - m)[None], 0.0, y)",
    "jm.LBFGS(memory=10**9)",
    "jm.fixed_point(lambda x, _: x / 2, 1.0, memory=10**9)",
    "jm.bootstrap(lambda w: fit, 30_000, replicates=10**9)",
    "jm.bootstrap(lambda w: fit, 10**10)",
    "jm.monte_carlo(lambda seed: fit, 0.0, replicates=10**9)",
    "jm.profile(loglik, fit, y, 'value', points=10**9)",
    "jm.compare(fit, digits=10**10)",
]


def test_absurd_sizes_are_refused_before_memory_is_taken(assert_refused_under_a_cap):
    assert_refused_under_a_cap(SETUP, CALLS)


def test_a_high_power_of_a_short_sum_lists_its_few_terms():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 3)), columns=list("abc"))
    assert jm.design("(a + b + c)**1000000", table).names == jm.design("a * b * c", table).names


def test_many_replicates_need_no_square_matrix():
    y = np.random.default_rng(0).normal(size=(10, 2))
    found = jm.bootstrap(lambda w: w @ y / 10, 10, replicates=5_001)
    assert found._factor.shape == (2, 2)
    assert_allclose(found.cov, found.draws.cov())


def test_a_saved_fit_is_measured_before_it_is_unpacked(tmp_path, monkeypatch):
    jm.iv("y ~ 1", pd.DataFrame({"y": np.arange(1000.0)})).save(tmp_path / "a.jmfit")
    monkeypatch.setattr(archive, "MOST_BINARY_BYTES", 8_000)
    with pytest.raises(jm.InputError, match="unpacks to"):
        jm.load(tmp_path / "a.jmfit")


@pytest.mark.parametrize("name", [name for name in vars(limits) if name.startswith("MOST_")])
def test_the_manual_states_each_limit(name):
    page, value = (Path(__file__).parents[1] / "docs" / "limits.md").read_text(), getattr(limits, name)
    assert re.search(rf"\| {value // 10**9} GB" if name.endswith("BYTES") else rf"\| {value:,}\b(?!,)", page)
