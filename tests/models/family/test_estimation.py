"""One simulated sample serves every test, since each new shape takes a while to compile."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxmatch as jm
from benchmarks import family_baseline
from jaxmatch.models import family
from jaxmatch.models.family.kernels import moments

pytestmark = [
    pytest.mark.slow,
    pytest.mark.optimised,
    pytest.mark.filterwarnings("ignore::jaxmatch.IdentificationWarning"),
]


@pytest.fixture(scope="module")
def sample():
    table, tests, truth = family.simulate(0, params={"divorce_cost": 0.3})
    return family.Families(table, tests, **family.SIMULATED_FORMULAS), table, tests, truth


def off(truth):
    return {name: value * (1.3 if i % 2 else 0.7) for i, (name, value) in enumerate(truth.items())}


def test_likelihood_mixes_the_types_and_has_exact_scores(sample):
    model, table, tests, truth = sample
    x, unravel = ravel_pytree(truth)
    direction = 1e-7 * x * np.cos(np.arange(len(x)))
    along = jax.jit(lambda x, data: jax.jvp(lambda x: model.loglik(unravel(x), data)[0], (x,), (direction,)))
    values, slopes = along(x, model.data)
    differences = (along(x + direction, model.data)[0] - along(x - direction, model.data)[0]) / 2
    settled = np.asarray(model.equilibrium(truth).settled).all(axis=0)
    np.testing.assert_allclose(slopes[settled] * 1e7, differences[settled] * 1e7, rtol=1e-3, atol=1e-3)

    arrays = family_baseline.arrays(table, tests)
    child = family_baseline.initial(
        family_baseline.QUALITY, truth["quality"] @ arrays["design"], truth["quality_spread"]
    )
    marriage = family_baseline.initial(
        family_baseline.THETA, np.polyval(truth["marriage"][::-1], arrays["catholic"]), 1
    )
    for i in np.flatnonzero(settled)[:30]:
        own, high = tests[tests["family"] == i + 1], jax.nn.sigmoid(truth["cost_type"][0] * arrays["catholic"][i])
        outcomes = own["age"].to_numpy(), np.ceil(own["score"].to_numpy() / 10), own["divorced"].to_numpy()
        solved = [
            family.equilibrium(model.primitives(truth), arrays["incomes"][:, i], cost, arrays["support"][i])
            for cost in (0.0, 0.3)
        ]
        chances = [family.sequence_probability(eq, np.outer(child[i], marriage[i]), *outcomes) for eq in solved]
        assert values[i] == pytest.approx(np.log((1 - high) * chances[0] + high * chances[1]), abs=1e-8)


def test_table_4_agrees_with_the_data_and_with_simulated_paths(sample):
    model, table, tests, truth = sample
    found = model.moment_table(truth)
    assert len(found) == 28

    def by_hand(tests):
        scored = tests.assign(score=10 * np.ceil(tests["score"] / 10) - 5).groupby("family")
        first, last = (table.join(rows, on="family") for rows in (scored.first(), scored.last()))
        twice, change, father = (
            last["age"] > first["age"],
            last["score"] - first["score"],
            table["father_income"] / 2500,
        )
        return {
            "divorced": first["divorced"].mean(),
            "score x afqt": (first["score"] * table["afqt"]).mean(),
            "score squared": (first["score"] ** 2).mean(),
            "score x age x divorced": (first["score"] * first["age"] * first["divorced"]).mean(),
            "father's income, married - divorced": -father.groupby(first["divorced"]).mean().diff()[1],
            "divorced, not catholic - catholic": -first.groupby("catholic")["divorced"].mean().diff()[1],
            "change x divorced at both": (change * first["divorced"])[twice].mean(),
            "change x divorced between": (change * (last["divorced"] - first["divorced"]))[twice].mean(),
            "change x father's income x married": (change * father * (1 - first["divorced"]))[twice].mean(),
        }

    names = list(by_hand(tests))
    np.testing.assert_allclose(found["data"][names], list(by_hand(tests).values()), rtol=1e-10)
    few = {name: x[..., :40] for name, x in family_baseline.arrays(table, tests).items()}
    paths, data = family_baseline.features(np.hstack(list(truth.values())), few), model.moment_data()
    exact, seen = (
        np.asarray(moments.expected(jax.device_put(truth), data)[0]),
        moments.observed(data, data.families.seen),
    )
    noise = np.std(np.asarray(seen) - exact, axis=0) / np.sqrt(
        40 * 500
    )  # unequal weights leave about 500 paths of 5,000
    assert np.abs((paths - exact[:40]).mean(axis=0) / noise).max() < 3.5


def test_maximum_likelihood_and_policy(sample, close_figures):
    model, _, _, truth = sample
    fit = model.fit(off(truth), method="likelihood")
    at_truth = model.fit(truth, method="likelihood", max_steps=0, optimizer=jm.TrustRegion(tolerance=100))
    assert fit.converged and 0 < 2 * (fit.loglik - at_truth.loglik) < 39.3  # the 99.9% point with 16 parameters

    grid = model.policy_grid(fit, [0.0, 0.3], [0.2, 0.5])
    father = grid.loc["father"]
    assert father["estimate"].idxmax() == (0.0, 0.5) and grid.loc["mother", "estimate"].idxmax() == (0.3, 0.2)
    assert (father["ci_low"] < father["estimate"]).all() and father.loc[(0.0, 0.5), "change_low"] > 0
    assert family.plot_policy_grid(grid).axes[0].collections
    best = model.optimal_policy(fit, {"father": 1}, custodies=(0.5, 0.5))
    assert best["estimate"].tolist() == [0.0, 0.5] and best["at_bound"].all()


def test_a_high_cost_is_only_bounded_below(sample):
    _, table, _, truth = sample
    truth = truth | {"divorce_cost": np.float64(3.7175)}
    model = family.Families(table, sample[0].simulate(truth, seed=1), **family.SIMULATED_FORMULAS)
    with pytest.warns(jm.IdentificationWarning, match="divorce"):
        fit = model.fit(truth, method="likelihood")
    assert fit.converged and np.isnan(fit.std_errors["divorce_cost"])
    assert "divorce cost" in str(fit.summary()) and "Not identified" not in str(fit.summary())
    assert (
        0 <= fit.tidy().loc["divorce_cost", "ci_low"] < 3.7175 and fit.tidy().loc["divorce_cost", "ci_high"] == np.inf
    )
    assert (fit.tidy()["ci_low"][:5] > 0).all()
    is_weak = fit.tidy().loc["marriage[catholic]", "std_error"] > 1 / (1.96 * 2 * table["catholic"].std(ddof=0))
    named = " ".join(remark for remark in fit.diagnostics.remarks if remark.startswith("Only weakly identified"))
    assert ("marriage[catholic]" in named) == is_weak == (fit.tidy().loc["marriage[catholic]", "ci_high"] == np.inf)
    refit = model.fit(method="likelihood", **model.refit_options(fit, {"method": "likelihood"}))  # as in a bootstrap
    assert np.isnan(refit.std_errors["divorce_cost"]) and refit.loglik == pytest.approx(fit.loglik, abs=1)


@pytest.mark.parametrize("method", ["moments", "simulated"])
def test_moments_recover_parameters(sample, method):
    """At the paper's size its moments say little about most primitives, so those are held here."""
    model, _, _, truth = sample
    held = {name: truth[name] for name in ("consumption_weight", "curvature", "marriage", "cost_type", "divorce_cost")}
    start = {name: value for name, value in off(truth).items() if name not in held}
    fit = model.fit(start, method=method, fixed=held, draws=8)
    assert fit.converged and fit.j_test.p_value > 0.001
    assert fit.wald(lambda params: {name: params[name] - truth[name] for name in start}).p_value > 0.001


def test_own_moments_are_exact(sample):
    model, _, _, truth = sample

    def own(tests, columns):
        change = (tests.score[1] - tests.score[0]) * (tests.divorced[1] - tests.divorced[0])
        return {"first": tests.score[0] * columns["afqt"], "parting": change, "retested": jnp.sum(tests.taken) - 1}

    found, paper = model.moment_table(truth, own), model.moment_table(truth)[["data", "model"]]
    np.testing.assert_allclose(found.loc["first"][:2], paper.loc["score x afqt"], rtol=1e-9)
    np.testing.assert_allclose(
        found.loc["parting"][:2] / found.loc["retested", "data"], paper.loc["change x divorced between"], rtol=1e-7
    )


def test_welfare_and_the_weights_that_a_best_policy_implies(sample):
    model, table, _, truth = sample
    wanted = np.array([0.3, 0.65, 0.05])
    best = model.optimal_policy(truth, wanted, (0.2, 0.7), (0.3, 0.9))
    assert not best["at_bound"].any()
    implied = model.implied_weights(truth, *best["estimate"])
    np.testing.assert_allclose(implied.weights["estimate"], wanted, atol=0.01)
    assert implied.is_maximum and implied.is_admissible

    # Investment ends at an exponential age, so final quality is the quality at a great age.
    arrays, eq = family_baseline.arrays(table, sample[2]), model.equilibrium(truth)
    child = family_baseline.initial(
        family_baseline.QUALITY, truth["quality"] @ arrays["design"], truth["quality_spread"]
    )
    marriage = family_baseline.initial(
        family_baseline.THETA, np.polyval(truth["marriage"][::-1], arrays["catholic"]), 1
    )
    i = np.flatnonzero(table["catholic"] == 0)[0]
    own, born = jax.tree.map(lambda x: np.asarray(x[:, i]), eq), np.outer(child[i], marriage[i])
    final = np.asarray(family.distribution(own, born, 400.0)).sum(axis=2).mean(axis=0)
    reached = (
        own.stay[:, None, 0] * own.married_value[:, :, 0]
        + (1 - own.stay[:, None, 0]) * own.divorced_value[:, :, 0, :, None]
    )
    found = model.welfare(truth, weights=np.arange(len(table)) == i)
    np.testing.assert_allclose(
        [found["father"], found["mother"]], (reached * born).sum(axis=(2, 3)).mean(axis=0), rtol=1e-10
    )
    assert found["child"] == pytest.approx(final @ np.log(np.arange(1, 11)) / 0.05, rel=1e-8)
