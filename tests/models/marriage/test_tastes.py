"""Scales and nests of tastes, markets without singles, and minimum distance.

`cupid_matching.json` has a simulated market and what cupid-matching 1.3 finds in it.
`benchmarks/tastes_speed.py` writes it.
"""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from statsmodels.genmod.families import Poisson

import jaxmatch as jm
from jaxmatch.models import marriage
from jaxmatch.models.marriage import Marriage, Scenario

PEER = json.loads(Path(__file__).with_name("cupid_matching.json").read_text())
TABLE, GAINS = pd.DataFrame(PEER["simulated table"]), "0 + one + x + y + xy + gap + older + xxy + xyy"
NESTS = {"men": "her_nest", "women": "his_nest"}
MODELS = {
    "choo_siow": {"exponents": "choo_siow"},
    "by_sex": {"exponents": "heteroskedastic"},
    "by_type": {"exponents": "heteroskedastic", "scales": "C(man) + C(woman)"},
    "nested": {"exponents": "nested", "nests": NESTS},
    "no_singles": {"singles": False},
}
NEST = 2 * np.arange(5) // 5


def nested(gains, men, women, men_nesting=(0.7, 0.7), women_nesting=(0.6, 0.8)):
    nests = {"men_nests": NEST[None, None], "women_nests": NEST[None, :, None]}
    nesting = {"men_nesting": jnp.asarray(men_nesting), "women_nesting": jnp.asarray(women_nesting)}
    return marriage.nested_equilibrium(gains, men, women, **nests, **nesting)


def test_the_equilibria_are_the_peers():
    gains, men, women = map(np.array, PEER["market"])
    scales = marriage.Primitives(
        gains[None], gains[None], men_scale=np.linspace(1, 2, 5), women_scale=np.linspace(1.5, 0.6, 5)
    )
    found = {
        "nested": nested(gains[None], men, women),
        "heteroskedastic": marriage.equilibrium(*scales.matching_function(), men, women),
        "balanced": marriage.balanced_equilibrium(gains[None], men, men[::-1]),
    }
    for name, solved in found.items():
        assert solved.converged
        assert_allclose(solved.couples[0], PEER["couples"][name], rtol=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_two_steps_of_minimum_distance_are_the_peers(name):
    fit = Marriage(TABLE, GAINS, **MODELS[name]).fit("min_distance", steps=2)
    estimates, errors, statistic, df = PEER["min_distance"][name]

    def as_the_peer(params):
        tastes = [x for key, x in params.items() if key != "gains"]
        if name == "by_type":
            tastes = [1 + tastes[0], tastes[1][:1], tastes[1][0] + tastes[1][1:]]
        return jnp.concatenate([*tastes, 2 * params["gains"]])

    found = fit.derive(as_the_peer)
    assert_allclose(found.params, estimates, rtol=1e-7)
    assert_allclose(found.std_errors, errors, rtol=1e-7)
    assert_allclose([fit.j_test.statistic, fit.j_test.df], [statistic, df], rtol=1e-7)


def test_without_singles_the_estimates_are_a_poisson_regression_with_effects():
    model = Marriage(TABLE.drop(columns=["single_men", "single_women"]), GAINS, singles=False)
    fit, names = model.fit(), ["xy", "gap", "older", "xxy", "xyy"]
    other = smf.glm(f"couples ~ C(man) + C(woman) + {' + '.join(names)}", TABLE, family=Poisson()).fit(tol=1e-13)
    assert list(model.gains_names) == names and "absorb one, x, y" in fit.summary()
    assert_allclose(fit.params["gains"], other.params[names], rtol=1e-6)
    assert_allclose(fit.std_errors["gains"], other.bse[names], rtol=1e-6)
    assert_allclose(2 * fit.params["gains"], PEER["moments"], atol=1e-3)  # the peer's search stops a little short
    assert_allclose(fit.loglik, TABLE["couples"] @ np.log(other.mu / other.mu.sum()), rtol=1e-12)
    assert_allclose(model.counts @ model.loglik(fit, model.data), fit.loglik, rtol=1e-12)
    assert_allclose(model.predict(fit)["predicted"], other.mu, rtol=1e-7)


@pytest.mark.slow
def test_without_singles_markets_may_differ_and_only_the_mix_of_types_can_change(panel):
    table = panel.query("state in ['s01', 's12'] and not (year == 1990 and man == 'low')")
    model = Marriage(table, "relationship + man * woman", singles=False)
    fit, solved = model.fit(), model.fit(fixed={})  # which solves each market, where the default has their effects
    assert len(model.gains_names) == 5
    assert_allclose(solved.tidy(), fit.tidy(), rtol=1e-5)
    assert_allclose(model.fit(memory=1e-4).tidy(), fit.tidy(), rtol=1e-5)
    for baseline in ("fitted", "observed"):
        after = model.counterfactual(fit, Scenario(scale_women={"high": 2}), baseline=baseline).couples[1]
        own = table[table["market"] == model.markets[1]]
        women = own.groupby("woman", observed=True)["couples"].sum() * [1, 1, 2]
        assert_allclose(after.sum((0, 1)), women / women.sum() * own["couples"].sum())
    for call in (
        lambda: model.effects(fit, Scenario(), by="utility"),
        lambda: model.elasticities(fit, model.markets[0]),
    ):
        with pytest.raises(jm.InputError, match="singles"):
            call()


def test_a_covariate_whose_coefficient_the_effects_absorb_cannot_change():
    table = TABLE.assign(z=TABLE["x"])
    model = Marriage(table, "gap + z", singles=False)
    with pytest.raises(jm.InputError, match="does not identify"):
        model.counterfactual({"gains": np.ones(1)}, Scenario(covariates={"z": table["xy"]}), baseline="fitted")


@pytest.mark.parametrize("shape", [(2, 4, 6), (1, 130, 120)])
@pytest.mark.parametrize("spread", [1, 30])
def test_a_balanced_market_clears_with_absent_types_and_groups_that_never_meet(shape, spread):
    rng = np.random.default_rng(0)
    gamma, men, women = spread * rng.normal(size=shape), rng.uniform(1, 9, shape[1]), rng.uniform(1, 9, shape[2])
    men[-1] = women[-1] = 0
    gamma[:, :2, 2:] = gamma[:, 2:, :2] = -np.inf
    women[:2] *= men[:2].sum() / women[:2].sum()
    women[2:] *= men[2:].sum() / women[2:].sum()
    solved = marriage.balanced_equilibrium(gamma, men, women)
    assert solved.converged
    assert_allclose(np.r_[solved.couples.sum((0, 2)), solved.couples.sum((0, 1))], np.r_[men, women], rtol=1e-11)
    odds = marriage.local_log_odds(solved.couples[0, :2, :2])
    assert_allclose(odds, np.diff(np.diff(gamma[0, :2, :2]), axis=0), atol=1e-9)
    assert not marriage.balanced_equilibrium(gamma, men, 1.01 * women).converged


@pytest.mark.slow
def test_the_solvers_have_two_derivatives():
    gains, men, women = map(jnp.array, PEER["market"])

    def balanced(gains, men):
        return marriage.balanced_equilibrium(gains[None], men, women * men.sum() / women.sum()).couples

    check_grads(jax.jit(balanced), (gains, men), 2, eps=1e-5)
    solve = jax.jit(lambda gains, men, nesting: nested(gains[None], men, women, nesting).couples)
    check_grads(solve, (gains, men, jnp.array([0.5, 0.9])), 2, eps=1e-5, rtol=1e-4)


def test_the_nested_solver_meets_its_equations_in_hard_markets():
    rng = np.random.default_rng(0)
    for level, lowest in [(-15, 0.3), (0, 0.05), (0, 1.0), (6, 0.1), (15, 0.5)]:
        gains, (men, women) = level + rng.normal(size=(2, 5, 5)), 10 ** rng.uniform(-1, 6, (2, 5))
        gains[0, 0, :3], nesting = -np.inf, rng.uniform(lowest, 1.3, (2, 2))
        solved = nested(gains, men, women, *nesting)
        couples, same = np.asarray(solved.couples), 1.0 * (NEST[:, None] == NEST[None])
        his, hers = (couples.sum(0) @ same)[None], (same @ couples.sum(0))[None]
        with np.errstate(divide="ignore"):
            surplus = np.log(his * hers) - np.add.outer(solved.log_single_men, solved.log_single_women)
            surplus = (
                surplus + nesting[0, NEST] * np.log(couples / his) + nesting[1, NEST, None] * np.log(couples / hers)
            )
        assert solved.converged
        assert_allclose(surplus, 2 * gains, atol=1e-8)
        assert_allclose(couples.sum((0, 2)) + solved.single_men, men, rtol=1e-10)
    men[1] = 0
    assert nested(gains, men, women).converged and not nested(gains, men, women).couples[:, 1].any()
    assert not nested(gains, men, women, (0.5, 0.0)).converged


@pytest.mark.parametrize("name", ["by_sex", "nested"])
def test_continuous_updating_minimises_the_distance_with_its_covariance_formed(name):
    table = TABLE.assign(**{x: (TABLE[x] / 300).round() for x in ("couples", "single_men", "single_women")})
    fit = Marriage(table, "gap + x", **MODELS[name]).fit("min_distance")
    counts = jnp.concatenate(
        [table["couples"].to_numpy(), table["single_men"][::5].to_numpy(), table["single_women"][:5].to_numpy()]
    )
    design, same = jnp.array(np.c_[np.ones(25), table[["gap", "x"]]]), jnp.array(1.0 * (NEST[:, None] == NEST[None]))

    def gaps(counts, params):
        couples, men, women = counts[:25].reshape(5, 5), counts[25:30, None], counts[None, 30:]
        if name == "by_sex":
            surplus = jnp.log(couples / men) + params[3] * jnp.log(couples / women)
        else:
            his, hers = couples @ same, same @ couples
            surplus = jnp.log(his / men * hers / women) + params[3:5][NEST][None] * jnp.log(couples / his)
            surplus += params[5:][NEST][:, None] * jnp.log(couples / hers)
        return surplus.ravel() / 2 - design @ params[:3]

    @jax.jit
    def distance(params):
        slopes, gap = jax.jacfwd(gaps)(counts, params), gaps(counts, params)
        return gap @ jnp.linalg.solve((slopes * counts[None]) @ slopes.T, gap)

    best = minimize(distance, fit.vector * 1.02, jac=jax.jit(jax.grad(distance)), options={"gtol": 1e-8})
    assert fit.converged
    assert_allclose(fit.vector, best.x, atol=1e-5)
    assert_allclose(fit.j_test.statistic, best.fun, rtol=1e-9)

    @jax.jit
    def covariance(params):
        slopes = jax.jacfwd(gaps)(counts, params)
        weights = jnp.linalg.inv((slopes * counts[None]) @ slopes.T)
        noise = counts * (slopes.T @ weights @ gaps(counts, params))
        purged = jax.jacfwd(lambda x: gaps(counts, x) - jax.jacfwd(gaps)(counts, x) @ noise)(params)
        bread = 2 * jnp.linalg.inv(jax.hessian(distance)(params))
        return bread @ purged.T @ weights @ purged @ bread

    assert_allclose(fit.cov, covariance(fit.vector), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["by_type", "nested"])
def test_both_estimators_recover_tastes_from_a_population_and_its_gains_give_it_back(name):
    _, men, women = map(np.array, PEER["market"])
    gains = (-1 + 0.3 * TABLE["x"] - TABLE["gap"]).to_numpy().reshape(1, 5, 5)
    his, hers = np.linspace(1, 2, 5), np.linspace(1.5, 0.6, 5)
    options, true = MODELS[name], [0.5, 0.9, 0.6, 0.8]
    solved = nested(gains, men, women, true[:2])
    if name == "by_type":
        options, true = options | {"scales": "man + woman"}, [0.25, 1.5, -0.225]
        function = marriage.Primitives(gains, gains, men_scale=his, women_scale=hers).matching_function()
        solved = marriage.equilibrium(*function, men, women)
    table = TABLE.assign(couples=np.ravel(solved.couples), men=np.repeat(men, 5), women=np.tile(women, 5))
    model = Marriage(table.drop(columns=["single_men", "single_women"]), "x + gap", **options)
    closed = model.fit("min_distance", sample_size=1e6)
    fit = model.fit(start={"gains": [-0.8, 0.2, -0.9]}, sample_size=1e6)
    for own in (fit, closed):
        assert_allclose(own.vector, [-1, 0.3, -1, *true], atol=1e-5)
    assert_allclose(fit.tidy()["std_error"], closed.tidy()["std_error"], rtol=0.15)  # since both are nearly efficient
    assert model.tests(fit).loc["choo_siow", "df"] == len(true) and closed.j_test.statistic < 1e-9
    assert_allclose(model.counterfactual(fit, baseline="observed").couples[0], solved.couples, rtol=1e-9)
    utility = model.effects(fit, Scenario(), by="utility")["baseline"][:5]
    assert_allclose(utility, -(his if name == "by_type" else 1) * np.log(solved.single_men / men), rtol=1e-4)
    more = model.counterfactual(fit, Scenario(scale_men={0: 1 + 1e-6}), baseline="fitted").single_women[0, 2]
    elasticity = model.elasticities(fit).loc[("single_women[2]", "men[0]"), "estimate"]
    assert_allclose(
        elasticity, 1e6 * np.log(more / model.counterfactual(fit, baseline="fitted").single_women[0, 2]), rtol=1e-3
    )


def test_minimum_distance_holds_parameters_and_is_saved_with_its_test(tmp_path):
    plain = Marriage(TABLE, GAINS, "choo_siow").fit("min_distance")
    held = Marriage(TABLE, GAINS, "heteroskedastic").fit("min_distance", fixed={"women_scale": 1.0})
    held.save(tmp_path / "fit.jmfit")
    for fit in (held, jm.load(tmp_path / "fit.jmfit")):
        assert_allclose(fit.tidy()[:-1], plain.tidy(), rtol=1e-8)
        assert fit.is_fixed[-1] and fit.j_test.df == plain.j_test.df
    with pytest.raises(jm.InputError, match="cannot be changed"):
        plain.with_cov(cluster=np.arange(35))


def test_minimum_distance_clusters_markets_by_their_residuals(panel):
    model = Marriage(panel, "relationship + I(man == woman)", "choo_siow")
    fit = model.fit("min_distance", cluster="market")
    spread = model.bootstrap(fit, replicates=100).tidy()["std_error"]
    assert fit.j_test is None
    assert_allclose(fit.tidy()["std_error"], spread, rtol=0.3)


@pytest.mark.parametrize(
    ("options", "method", "message"),
    [
        ({"exponents": "nested"}, "ml", "needs nests"),
        ({"exponents": "nested", "nests": {"man": "her_nest"}}, "ml", "key of nests"),
        ({"exponents": "nested", "nests": {"men": "woman"}}, "ml", "a nest of its own"),
        ({"scales": "man"}, "ml", "applies to exponents='heteroskedastic'"),
        ({"exponents": "heteroskedastic", "scales": "gap"}, "ml", "varies with the partner"),
        ({"exponents": "heteroskedastic"}, "ols", 'use method="ml"'),
        ({"exponents": "heteroskedastic"}, "moments", "choo_siow"),
        ({"exponents": "dagsvik_menzel"}, "min_distance", "needs exponents"),
        ({"exponents": "peer_effects", "singles": False}, "ml", "Without singles"),
        ({"gains": "x + y", "singles": False}, "ml", "need an interaction"),
        ({"gains": "gap + I(2 * gap)", "singles": False}, "ml", "is a combination"),
    ],
)
def test_bad_options_are_explained(options, method, message):
    with pytest.raises(jm.InputError, match=message):
        Marriage(TABLE, **{"gains": "gap"} | options).fit(method)


def test_a_table_without_singles_is_told_how_to_go_on():
    couples = pd.DataFrame({"man": list("aabb"), "woman": list("abab"), "couples": [3, 1, 1, 3]})
    for table in (couples, couples.assign(men=4, women=4)):
        with pytest.raises(jm.InputError, match="singles=False"):
            Marriage(table)
    assert_allclose(Marriage(couples, "I(man == woman)", singles=False).fit("min_distance").params["gains"], np.log(3))


@pytest.mark.parametrize("counts", [[300, 0, 100, 300], [300, 0, 0, 300]])
def test_without_singles_a_zero_cell_that_makes_a_gain_infinite_names_only_that_gain(counts):
    couples = pd.DataFrame({"man": list("aabb"), "woman": list("abab"), "couples": counts})
    with pytest.warns(jm.IdentificationWarning, match=r"flat along \(gains\[I\(man == woman\)\] \+1\)\. ") as given:
        fit = Marriage(couples, "I(man == woman)", singles=False).fit()
    assert len(given) == 1 and "log_singles" not in fit.summary()
    assert np.isnan(fit.std_errors["gains"]).all()


def test_without_singles_holding_a_term_is_tested_as_dropping_it_is():
    cells = pd.MultiIndex.from_product([range(4)] * 2, names=["man", "woman"]).to_frame(index=False)
    table = cells.assign(couples=np.random.default_rng(0).poisson(40 + 30 * (cells["man"] == cells["woman"])))
    full = Marriage(table, "I(man == woman) + I(abs(man - woman))", singles=False)
    dropped = Marriage(table, "I(man == woman)", singles=False).fit()
    held = full.fit(fixed={"gains[I(abs(man - woman))]": 0})
    first, second = (jm.lr_test(restricted, full.fit()) for restricted in (held, dropped))
    assert first.df == second.df == 1
    assert list(held.is_fixed) == [False, True]
    assert_allclose(first.statistic, second.statistic, atol=1e-8)


def test_the_first_type_has_the_unit_scale_even_if_the_first_market_lacks_it():
    cells = pd.MultiIndex.from_product([list("abc"), range(3), range(3)], names=["market", "man", "woman"])
    table = cells.to_frame(index=False).query("market != 'a' or man > 0")
    scale, rng = np.array([1.0, 2.0, 1.5])[table["man"]], np.random.default_rng(0)
    singles = {
        f"single_{sex}": rng.uniform(500, 2_000, (3, 3))[pd.factorize(table["market"])[0], table[kind]]
        for sex, kind in (("men", "man"), ("women", "woman"))
    }
    couples = np.exp((-1 + scale * np.log(singles["single_men"]) + np.log(singles["single_women"])) / (scale + 1))
    table = table.assign(couples=couples, **singles)
    fit = Marriage(table, "1", "heteroskedastic", scales="C(man)").fit("min_distance")
    assert_allclose(fit.vector, [-0.5, 1.0, 0.5, 1.0], atol=1e-6)
