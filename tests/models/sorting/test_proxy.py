import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS, IVGMM

import jaxmatch as jm
from benchmarks.sorting_monte_carlo import appendix_design
from jaxmatch.models import sorting


def reduced(params):
    price = params["price"][0] * (1 - params["proxy"][0].sum())
    return [params["controls"][0], params["quality"][0], price, params["proxy"][0]]


@pytest.mark.parametrize("clustered", [False, True])
def test_one_group_equals_linearmodels(clustered):
    table, roles = sorting.simulate_utilities(0, proxies=2, violation=1, violation_by="cell", amenity_spread=5)
    table = table.assign(one=1.0, district=np.arange(345) // 5)
    columns = table["target"], table[["one", "quality", "rent"]], table[roles["proxies"]], table[roles["instruments"]]
    options = {"cov_type": "clustered", "clusters": table["district"]} if clustered else {"cov_type": "robust"}
    theirs = IV2SLS(*columns).fit(**options)
    fit = sorting.proxy_iv(table, **roles, correction="none", cluster="district" if clustered else None)
    ours = fit.derive(reduced).tidy()
    np.testing.assert_allclose(ours["estimate"], theirs.params, rtol=1e-8)
    np.testing.assert_allclose(ours["std_error"], theirs.std_errors, rtol=1e-8)
    assert fit.r_squared == pytest.approx(theirs.rsquared)
    if not clustered:
        efficient = IVGMM(*columns).fit()
        assert fit.j_test.statistic == pytest.approx(efficient.j_stat.stat, rel=1e-8)
        two_steps = sorting.proxy_iv(table, **roles, steps=2).derive(reduced).tidy()["estimate"]
        np.testing.assert_allclose(two_steps, efficient.params, rtol=1e-6)


def test_units_do_not_matter():
    table, roles = sorting.simulate_utilities(1)
    fits = [sorting.proxy_iv(table.assign(rent=unit * table["rent"]), **roles) for unit in (1, 1e6)]
    first, second = (fit.derive(sorting.willingness_to_pay).tidy() for fit in fits)
    pd.testing.assert_frame_equal(first[["estimate", "std_error"]] * 1e6, second[["estimate", "std_error"]])


def test_a_sum_of_lambda_near_one_warns():
    table, roles = sorting.simulate_utilities(0, proxy_amenity=1.0)
    with pytest.warns(jm.IdentificationWarning, match="near one"):
        sorting.proxy_iv(table, **roles)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmatch.IdentificationWarning")
@pytest.mark.study
def test_appendix_b():
    valid = appendix_design(1000)
    assert max(abs(valid["proxy theta"]), abs(valid["proxy phi"])) < 3 * valid["noise"] < 0.02
    assert valid["OLS theta"] == pytest.approx(1 / 3, abs=0.02) and 0.03 < valid["J rejects"] < 0.07
    one, three = (appendix_design(200, violation=2, proxies=proxies) for proxies in (1, 3))
    assert 0 < three["proxy theta"] < one["proxy theta"] < one["OLS theta"]
