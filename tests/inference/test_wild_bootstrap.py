import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from tests.inference.regression_tables import simulated

TABLE = simulated()
OLS, IV = "y ~ x + z2", "y ~ x + [w ~ z1 + z2]"


def refitted(table, exogenous, endogenous, instruments, effects, weights, name, value, multipliers=(1, -1)):
    """Every bootstrap t statistic, from data that are made and fitted one sample at a time, with explicit dummies."""
    root = np.sqrt(table[weights].to_numpy())[:, None] if weights else np.ones((len(table), 1))
    dummies = np.column_stack([np.ones(len(table)), *(pd.get_dummies(table[effect]) for effect in effects)])
    left, sizes, _ = np.linalg.svd(root * dummies, full_matrices=False)
    controls = left[:, sizes > 1e-9]
    X, Z = (np.c_[root * table[exogenous + rest].to_numpy(), controls] for rest in (endogenous, instruments))
    y, which = root[:, 0] * table.y.to_numpy(), (exogenous + endogenous).index(name)
    projection, members = Z @ np.linalg.pinv(Z), pd.get_dummies(table.g).to_numpy(float)

    others = np.delete(X, which, axis=1)
    null = np.insert(np.linalg.pinv(projection @ others) @ (y - value * X[:, which]), which, value)
    errors = y - X @ null
    fitted = Z @ (np.linalg.pinv(np.c_[Z, errors]) @ X)[:-1]
    statistics = []
    for draws in itertools.product(multipliers, repeat=members.shape[1]):
        by_row = members @ draws
        regressors = fitted + by_row[:, None] * (X - fitted)
        outcome = regressors @ null + by_row * errors
        loadings = np.linalg.pinv(projection @ regressors)
        estimates = loadings @ outcome
        scores = members.T @ (loadings[which] * (outcome - regressors @ estimates))
        statistics.append((estimates[which] - value) / np.linalg.norm(scores))
    return np.array(statistics)


def symmetric(statistics):
    return np.mean(np.abs(statistics) >= abs(statistics[0]) - 1e-9)


@pytest.mark.parametrize(
    ("effects", "weights"),
    [
        pytest.param([], None, id="plain"),
        pytest.param(["site"], "weight", id="nested"),
        pytest.param(["year"], None, id="crossed"),
        pytest.param(["site", "kind"], "weight", id="fewer-crossing-levels-than-clusters"),
        pytest.param(["site", "year", "kind"], "weight", id="three"),
        pytest.param(["a", "kind"], None, id="sparse"),
    ],
)
@pytest.mark.parametrize(
    ("endogenous", "instruments", "name"),
    [([], [], "x"), (["w"], ["z1"], "w"), (["w"], ["z1", "z2"], "x"), (["w", "v"], ["z1", "z2", "z3"], "v")],
    ids=["least-squares", "one-instrument", "exogenous", "two-endogenous"],
)
def test_p_values_and_sets_equal_those_of_refits(endogenous, instruments, name, effects, weights):
    table = simulated(120, 6).assign(a=np.arange(120) // 3)
    formula = "y ~ x + noise" + f" + [{' + '.join(endogenous)} ~ {' + '.join(instruments)}]" * bool(endogenous)
    fit = jm.iv(formula, table, effects or None, weights, cluster="g")
    design = table, ["x", "noise"], endogenous, instruments, effects, weights, name
    error = fit.std_errors[name]
    value = fit.params[name] + 1.2 * error
    test = jm.wild_bootstrap(fit, table, name, value, level=0.8, multipliers="rademacher")
    statistics = refitted(*design, value)
    assert test.p_value == symmetric(statistics) and "all 64 samples" in test.reference
    assert_allclose(test.statistic, -1.2)
    tails = np.mean(statistics <= statistics[0] + 1e-9), np.mean(statistics >= statistics[0] - 1e-9)
    options = {"level": None, "multipliers": "rademacher", "equal_tailed": True}
    assert jm.wild_bootstrap(fit, table, name, value, **options).p_value == 2 * min(tails)
    low = next(low for low, high in test.confidence_set.intervals if low < fit.params[name] < high)
    assert symmetric(refitted(*design, low - 1e-5 * error)) <= 0.2 < symmetric(refitted(*design, low + 1e-5 * error))


@pytest.mark.parametrize(
    ("clusters", "absorb", "name", "statistic", "beyond"),
    [(7, None, "x", 2.28986207, 10), (7, "year", "z2", 2.25686911, 6), (10, "year", "z2", 2.22251013, 74)],
)
def test_matches_wildboottest(clusters, absorb, name, statistic, beyond):
    """The figures are from pyfixest 0.60.0 with wildboottest 0.3.2, where rounding decides if two ties count."""
    table = simulated(clusters=clusters)
    test = jm.wild_bootstrap(jm.iv(OLS, table, absorb, cluster="g"), table, name, level=None, multipliers="rademacher")
    assert_allclose(test.statistic, statistic, rtol=1e-8)
    assert test.p_value * 2**clusters in (beyond, beyond + 2)


def test_webb_multipliers_are_the_default_for_few_clusters_and_are_enumerated():
    table = simulated(60, 3)
    with pytest.warns(jm.JaxmatchWarning, match="only 3 clusters"):
        fit = jm.iv(IV, table, cluster="g")
    test = jm.wild_bootstrap(fit, table, "w", 0.2, level=None)
    webb = [sign * size**0.5 for size in (1, 0.5, 1.5) for sign in (1, -1)]
    assert test.p_value == symmetric(refitted(table, ["x"], ["w"], ["z1", "z2"], [], None, "w", 0.2, webb))
    assert "all 216 samples of Webb" in test.reference and test.confidence_set is None


def test_random_samples_approach_the_enumeration_and_follow_the_seed():
    table = simulated(clusters=14)
    fit = jm.iv(IV, table, cluster="g")
    exact, first, again, other = (
        jm.wild_bootstrap(fit, table, "w", 0.6, level=None, **options)
        for options in ({"replicates": 2**14}, {}, {}, {"seed": 1})
    )
    assert "all 16,384" in exact.reference and "9,999 random samples of Rademacher" in first.reference
    assert first.p_value == again.p_value != other.p_value
    assert abs(first.p_value - exact.p_value) < 4 * np.sqrt(0.25 / 9999)


def test_a_frequency_weight_is_the_row_repeated_even_if_it_empties_a_cluster():
    table = TABLE.assign(copies=TABLE.copies * (TABLE.g != TABLE.g[0]))
    repeated = table.loc[table.index.repeat(table.copies)]
    fit = jm.iv(IV, table, "year", "copies", cluster="g", weight_kind="frequency")
    one = jm.wild_bootstrap(fit, table, "w", 0.3, replicates=499)
    other = jm.wild_bootstrap(jm.iv(IV, repeated, "year", cluster="g"), repeated, "w", 0.3, replicates=499)
    assert one.p_value == other.p_value and "6 clusters" in one.reference
    assert_allclose(one.confidence_set.intervals, other.confidence_set.intervals, rtol=1e-6)


def test_units_do_not_matter():
    scaled = TABLE.assign(w=1e8 * TABLE.w, z1=1e-8 * TABLE.z1, y=1e-3 * TABLE.y + 100)
    one, other = (jm.wild_bootstrap(jm.iv(IV, t, cluster="g"), t, "w", replicates=499) for t in (TABLE, scaled))
    assert one.p_value == other.p_value
    assert_allclose(one.confidence_set.intervals, 1e11 * np.array(other.confidence_set.intervals), rtol=1e-6)


def test_an_irrelevant_instrument_gives_an_unbounded_set():
    fit = jm.iv("y ~ [w ~ noise]", TABLE, cluster="g")
    assert not jm.wild_bootstrap(fit, TABLE, "w", replicates=499).confidence_set.is_bounded


def test_too_few_samples_to_reject_anything_warn():
    table = simulated(60, 5)
    with pytest.warns(jm.JaxmatchWarning, match="only 32 samples, no value can be rejected"):
        test = jm.wild_bootstrap(jm.iv(OLS, table, cluster="g"), table, "x", 50.0, multipliers="rademacher")
    assert test.confidence_set.intervals == ((-np.inf, np.inf),) and test.p_value == 2 / 32


def test_the_fit_finds_its_rows_again(tmp_path):
    table = TABLE.assign(x=TABLE.x.mask(TABLE.index == 5), year=TABLE.year.mask(TABLE.index == 9, 99))
    options = {"missing": "drop", "drop_singletons": True}
    fit, used = jm.iv(IV, table, "year", cluster="g", **options), table.drop([5, 9])
    fit.save(tmp_path / "fit.jmfit")
    loaded, reclustered = jm.load(tmp_path / "fit.jmfit"), jm.iv(IV, table, "year", **options).with_cov(cluster=table.g)
    pairs = [(fit, table), (fit, used), (fit, table.sort_values("u")), (loaded, table), (reclustered, table)]
    pairs += [(fit, table.set_axis(table.index + 1000)), (jm.iv(IV, used, "year", cluster="g"), used)]
    assert len({jm.wild_bootstrap(*pair, "w", 0.3, level=None, replicates=999).p_value for pair in pairs}) == 1


@pytest.mark.parametrize(
    "changed",
    [
        TABLE.assign(y=TABLE.y.mask(TABLE.index == 3, 0)),
        TABLE.assign(y=TABLE.y + TABLE.x),
        TABLE.assign(z2=TABLE.z3),
        TABLE.assign(z2=TABLE.z1),
        TABLE.assign(year=TABLE.kind),
        TABLE.assign(year=TABLE.year.mask(TABLE.index == 3)),
        TABLE.sort_values("u", ignore_index=True),
        TABLE.head(200),
        TABLE.drop(columns="year"),
    ],
)
def test_a_table_that_does_not_reproduce_the_fit_is_refused(changed):
    with pytest.raises(jm.InputError, match="Pass the table that was given to jm.iv"):
        jm.wild_bootstrap(jm.iv(IV, TABLE, "year", cluster="g"), changed, "w")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "W"}, "Did you mean 'w'"),
        ({"value": np.nan}, "one finite number"),
        ({"value": [0, 1]}, "one finite number"),
        ({"level": 95}, "between 0 and 1"),
        ({"replicates": 10**9}, "limit"),
        ({"multipliers": "mammen"}, "Choose from"),
        ({"equal_tailed": "no"}, "True or False"),
        ({"seed": -1}, "whole number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.wild_bootstrap(jm.iv(IV, TABLE, cluster="g"), TABLE, **{"name": "w"} | options)


def test_fits_that_cannot_be_bootstrapped(tmp_path):
    fit = jm.iv(OLS, TABLE, cluster="g")
    fit.save(tmp_path / "small.jmfit", scores=False)
    for other, message in [
        (jm.iv(OLS, TABLE), "not clustered"),
        (jm.iv(OLS, TABLE, cluster=["site", "year"]), "clustered two ways"),
        (jm.load(tmp_path / "small.jmfit"), "scores=False"),
        (TABLE, "takes a fit of jm.iv"),
        (fit.reparameterize(lambda p: p | {"x": 2 * p["x"]}), "Pass the table"),
    ]:
        with pytest.raises(jm.InputError, match=message):
            jm.wild_bootstrap(other, TABLE, "x")
    exact = TABLE.assign(y=TABLE.x)
    with pytest.raises(jm.InputError, match="standard error of x is zero"):
        jm.wild_bootstrap(jm.iv(OLS, exact, cluster="g"), exact, "x")
