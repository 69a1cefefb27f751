import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import jaxmatch as jm
from tests.inference.regression_tables import simulated

TABLE = simulated(clusters=40)
ONE, TWO = "y ~ x + [w ~ z1 + z2 + z3]", "y ~ x + [w + v ~ z1 + z2 + z3]"
OPTIONS = {
    "robust": {},
    "unadjusted": {"cov": "unadjusted", "distribution": "t", "absorb": "year"},
    "clustered": {"cluster": "g", "absorb": "site + year", "weights": "weight", "distribution": "t"},
    "frequencies": {"weights": "copies", "weight_kind": "frequency", "correction": "none"},
    "Newey-West": {"cov": jm.NeweyWest(3)},
}


def refitted(table, error, instruments, **options):
    """The first stage's test of the instruments, in a regression of an error."""
    fit = jm.iv(f"noise ~ x + [error ~ {' + '.join(instruments)}]", table.assign(error=error), **options)
    return fit.first_stage.loc["error"]


@pytest.mark.parametrize("instruments", [["z1"], ["z1", "z2", "z3"]], ids=["one", "three"])
@pytest.mark.parametrize("kind", OPTIONS)
def test_is_the_test_of_the_instruments_in_a_regression_of_the_error(kind, instruments):
    options = OPTIONS[kind]
    test = jm.anderson_rubin(jm.iv(f"y ~ x + [w ~ {' + '.join(instruments)}]", TABLE, **options), TABLE, value=0.3)
    reduced = jm.iv(f"y - 0.3 * w ~ x + {' + '.join(instruments)}", TABLE, **options)
    slopes = reduced.tidy().loc[instruments, "estimate"]
    assert_allclose(
        test.statistic, slopes @ np.linalg.solve(reduced.cov.loc[instruments, instruments], slopes) / len(slopes)
    )
    assert_allclose(test.p_value, reduced.wald(lambda p: [p[z] for z in instruments]).p_value)
    (ends,) = test.confidence_set.intervals
    assert_allclose([refitted(TABLE, TABLE.y - end * TABLE.w, instruments, **options).p_value for end in ends], 0.05)


@pytest.mark.parametrize(
    ("formula", "distribution", "statistic", "p_value", "ends"),
    [
        (ONE, "normal", 1.945389814869894, 0.1198587578851511, (0.25081982465062436, 0.7225825972915745)),
        (ONE, "t", 1.945389814869894, 0.12297318008821534, (0.2480547730708906, 0.7237985630812552)),
        (TWO, "normal", 1.9727814510395418, 0.1390695027494392, (0.2354795385151532, 0.7376386224099309)),
        (TWO, "t", 1.9727814510395418, 0.14136594681810455, (0.23316925368816627, 0.7389724951310515)),
    ],
)
def test_matches_ivmodels(formula, distribution, statistic, p_value, ends):
    """The figures are from ivmodels 0.10.0."""
    table = simulated()
    test = jm.anderson_rubin(jm.iv(formula, table, cov="unadjusted", distribution=distribution), table, "w", 0.3)
    assert_allclose(
        [test.statistic, test.p_value, *test.confidence_set.intervals[0]], [statistic, p_value, *ends], 1e-9
    )
    assert test.method == ("Anderson-Rubin" if formula == ONE else "subvector Anderson-Rubin")


def test_the_level_sets_the_p_value_at_the_ends_of_the_set():
    (ends,) = jm.anderson_rubin(jm.iv(ONE, TABLE), TABLE, level=0.9).confidence_set.intervals
    assert_allclose([refitted(TABLE, TABLE.y - end * TABLE.w, ["z1", "z2", "z3"]).p_value for end in ends], 0.1)


def weak(seed, rows=100):
    rng = np.random.default_rng(seed)
    t = pd.DataFrame(rng.normal(size=(rows, 6)), columns=["z1", "z2", "z3", "u", "e", "f"])
    t["u"] *= np.exp(t.z1 / 2)
    t["w"], t["v"] = 0.3 * t.z1 + t.u + t.e * t.z2.abs(), 0.5 * t.z3 - t.u + t.f
    return t.assign(y=t.w + t.u + 0.5 * (seed % 4 == 0) * t.z2)


def robust_statistics(table, errors):
    """The Wald statistic of three instruments for each column of errors, with no small-sample factor."""
    Z = table[["z1", "z2", "z3"]].to_numpy() - table[["z1", "z2", "z3"]].mean().to_numpy()
    residuals = errors - errors.mean(axis=0) - Z @ np.linalg.lstsq(Z, errors)[0]
    sums, variances = errors.T @ Z, np.tensordot(residuals**2, Z[:, :, None] * Z[:, None], (0, 0))
    return np.sum(sums * np.linalg.solve(variances, sums[:, :, None])[:, :, 0], axis=1)


CRITICAL = 7.814727903251179  # of chi2(3) at 5%


@pytest.mark.filterwarnings("ignore:The Anderson-Rubin test rejects every value")
def test_robust_sets_of_every_shape_are_those_of_a_fine_grid():
    shapes, grid = set(), np.tan(np.linspace(-1.5707, 1.5707, 1001))
    for table in map(weak, range(40)):
        found = jm.anderson_rubin(jm.iv("y ~ [w ~ z1 + z2 + z3]", table, correction="none"), table).confidence_set
        accepted = robust_statistics(table, table[["y"]].to_numpy() - np.outer(table.w, grid)) <= CRITICAL
        assert [value in found for value in grid] == accepted.tolist()
        shapes.add((len(found.intervals), found.is_bounded))
    assert shapes >= {(0, True), (1, True), (1, False), (2, False)}


def projected(table, value):
    def statistics(angles):
        return robust_statistics(
            table, np.outer(table.y - value * table.w, np.cos(angles)) + np.outer(table.v, np.sin(angles))
        )

    angles = np.linspace(0, np.pi, 2001)
    best = angles[np.argmin(statistics(angles))]
    return minimize_scalar(
        lambda x: statistics([x])[0], bounds=(best - 0.002, best + 0.002), options={"xatol": 1e-10}
    ).fun


@pytest.mark.filterwarnings("ignore:The Anderson-Rubin test rejects every value")
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10))])
def test_with_two_regressors_the_robust_set_is_the_projection(seed):
    table = weak(seed, 300)
    test = jm.anderson_rubin(jm.iv("y ~ [w + v ~ z1 + z2 + z3]", table, correction="none"), table, "w", 0.5)
    assert test.method == "projected Anderson-Rubin" and test.reference == "chi2(3) / 3"
    assert_allclose(3 * test.statistic, projected(table, 0.5), rtol=1e-7)
    for end in filter(np.isfinite, np.ravel(test.confidence_set.intervals)):
        assert_allclose(projected(table, end), CRITICAL, rtol=1e-7)
    for value in np.tan(np.linspace(-1.55, 1.55, 15)):
        assert (value in test.confidence_set) == (projected(table, value) <= CRITICAL)


def test_an_unidentified_other_coefficient_leaves_the_whole_line():
    fit = jm.iv("y ~ [w + noise ~ z1 + z2]", TABLE, cov="unadjusted")
    assert jm.anderson_rubin(fit, TABLE, "w", level=0.999).confidence_set.intervals == ((-np.inf, np.inf),)


@pytest.mark.parametrize("cov", ["robust", "unadjusted"])
def test_instruments_that_contradict_one_another_leave_an_empty_set(cov):
    table = TABLE.assign(y=TABLE.y + 3 * TABLE.z3)
    with pytest.warns(jm.JaxmatchWarning, match="rejects every value of w"):
        assert jm.anderson_rubin(jm.iv(ONE, table, cov=cov), table).confidence_set.intervals == ()


@pytest.mark.parametrize("cov", ["robust", "unadjusted"])
def test_units_do_not_matter(cov):
    scaled = TABLE.assign(w=1e8 * TABLE.w, z1=1e-8 * TABLE.z1, y=1e-3 * TABLE.y + 100)
    one, other = (jm.anderson_rubin(jm.iv(ONE, t, cov=cov), t).confidence_set.intervals for t in (TABLE, scaled))
    assert_allclose(one, 1e11 * np.array(other), rtol=1e-8)


def test_a_first_stage_without_error_is_allowed():
    table = TABLE.assign(w=TABLE.z1 + TABLE.z2, y=TABLE.z1 + TABLE.z2 + TABLE.u)
    fit = jm.iv(ONE, table)
    (ends,) = jm.anderson_rubin(fit, table).confidence_set.intervals
    assert_allclose([refitted(table, table.y - end * table.w, ["z1", "z2", "z3"]).p_value for end in ends], 0.05)
    assert fit.first_stage.f_statistic["w"] > 1e20


@pytest.mark.parametrize("cov", ["unadjusted", pytest.param("robust", marks=pytest.mark.slow)])
def test_two_regressors_may_add_up_to_an_instrument(cov):
    """As schooling and experience add up to age. The first stages' errors are then collinear."""
    table = TABLE.assign(v=TABLE.z3 - TABLE.w)
    both = jm.anderson_rubin(jm.iv(TWO, table, cov=cov), table, "v", 0.1)
    (ends,) = both.confidence_set.intervals
    tests = [jm.anderson_rubin(jm.iv(TWO, table, cov=cov), table, "v", end, level=None) for end in ends]
    assert_allclose([test.p_value for test in tests], 0.05)


def test_follows_a_covariance_that_was_changed_or_saved(tmp_path):
    expected = repr(jm.anderson_rubin(jm.iv(ONE, TABLE, cluster="g", distribution="t"), TABLE))
    changed = jm.iv(ONE, TABLE, cov="unadjusted").with_cov(cluster=TABLE.g, distribution="t")
    assert repr(jm.anderson_rubin(changed, TABLE)) == expected and "F(3, 39)" in expected
    changed.with_cov(distribution="normal").save(tmp_path / "fit.jmfit")
    assert repr(jm.anderson_rubin(jm.load(tmp_path / "fit.jmfit").with_cov(distribution="t"), TABLE)) == expected


def test_two_way_clusters():
    table = simulated(3000, 40).assign(other=np.arange(3000) % 50)
    test = jm.anderson_rubin(jm.iv("y ~ x + [w ~ z1]", table, cluster=["g", "other"]), table, value=0.4)
    assert_allclose(test.p_value, refitted(table, table.y - 0.4 * table.w, ["z1"], cluster=["g", "other"]).p_value)


def test_few_clusters_for_the_instruments_warn_and_too_few_are_refused():
    with pytest.warns(jm.JaxmatchWarning, match="only 12 clusters for 3 instruments"):
        jm.anderson_rubin(jm.iv(ONE, TABLE, cluster="year"), TABLE, level=None)
    with pytest.raises(jm.InputError, match="outnumber the clusters"):
        jm.anderson_rubin(jm.iv("y ~ [w ~ z1 + z2 + z3]", TABLE, cluster=TABLE.g % 3), TABLE)


@pytest.mark.parametrize(
    ("formula", "table", "name", "message"),
    [
        ("y ~ x", TABLE, None, "no instruments"),
        (TWO, TABLE, None, "Give one of w, v"),
        (ONE, TABLE, "x", "x is exogenous"),
        (ONE, TABLE, 0.5, "no coefficient 0.5"),
        (ONE, TABLE.assign(z3=TABLE.noise), None, "does not reproduce"),
    ],
)
def test_bad_input(formula, table, name, message):
    with pytest.raises(jm.InputError, match=message):
        jm.anderson_rubin(jm.iv(formula, TABLE), table, name)
