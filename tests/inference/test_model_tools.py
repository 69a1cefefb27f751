"""The public tools with which a user writes a model, and the options of its inherited methods."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmatch as jm
from jaxmatch.inference import with_fit_options
from jaxmatch.inference.problem.traits import Traits

Y = np.random.default_rng(0).normal(1.0, 2.0, 60)


def normal(params, y, *_):
    return -jnp.log(params["sd"] ** 2) / 2 - ((y - params["mean"]) / params["sd"]) ** 2 / 2


def two_moments(params, y):
    return jnp.stack([y - params["mean"], (y - params["mean"]) ** 3], axis=1)


class Normal(jm.Model):
    data: jax.Array

    def problem(self):
        return jm.Likelihood(normal, {"mean": 0.0, "sd": 1.0})


class Symmetric(jm.Model):
    data: jax.Array

    def problem(self):
        return jm.Moments(two_moments, {"mean": 0.0})


@pytest.fixture(scope="module")
def fit():
    return Normal(Y).fit()


def test_the_vector_is_a_copy_that_turns_back_into_the_parameters(fit):
    fit.vector[:] = 0
    assert_allclose(fit.vector, [Y.mean(), Y.std()], rtol=1e-6)
    assert fit.unflatten([1.0, 2.0]) == {"mean": 1.0, "sd": 2.0}
    with pytest.raises(jm.InputError, match="2 parameters"):
        fit.unflatten(np.zeros(3))


def test_the_factor_the_draws_and_the_sandwich_agree_with_the_covariance(fit):
    assert_allclose(fit.cov_factor @ fit.cov_factor.T, fit.cov, atol=1e-12)
    assert_allclose(np.cov(fit.draw_errors(100_000).T), fit.cov, atol=1e-3)
    sandwich = fit.score_loadings @ fit.score_variance() @ fit.score_loadings.T
    assert_allclose(sandwich, fit.with_cov("robust").cov)


def test_a_description_is_saved(fit, tmp_path):
    fit.with_description("Heights", method="own", specification={"family": "normal"}).save(tmp_path / "a.jmfit")
    loaded = jm.load(tmp_path / "a.jmfit")
    assert (loaded.title, loaded.method, loaded.specification) == ("Heights", "own", {"family": "normal"})
    assert fit.method == "mle"


def test_flipped_signs_carry_over_to_the_covariance(fit):
    robust = fit.with_cov("robust")
    flipped = robust.with_flipped_signs(np.array([False, True]))
    assert_allclose(flipped.vector, robust.vector * [1, -1])
    assert_allclose(flipped.cov, robust.cov.to_numpy() * [[1, -1], [-1, 1]])
    assert flipped.records_constraints


def test_an_unidentified_parameter_has_no_error(fit):
    marked = fit.with_unidentified("sd")
    assert_array_equal(marked.lacks_std_error, [False, True])
    assert_array_equal(marked.unidentified_directions, [[0], [1]])
    with pytest.raises(jm.InputError, match="no parameter"):
        fit.with_unidentified("variance")


def test_absorbed_effects_cost_degrees_of_freedom():
    plain = Symmetric(Y).fit(correction="full")
    counted = plain.with_absorbed_effects({"town": np.arange(60) % 10})
    assert counted.absorbed == ("town",)
    assert_allclose(counted.cov, plain.cov * 59 / 49)


def test_clusters_are_matched_to_row_labels(fit):
    towns = pd.Series(np.arange(60) // 3, np.arange(60) + 100)
    shuffled = fit.with_row_labels(towns.index).with_cov(cluster=towns.sample(frac=1, random_state=0))
    assert_allclose(shuffled.cov, fit.with_cov(cluster=towns.to_numpy()).cov)


def test_arrays_named_like_a_declaration_declare_nothing():
    class Data(NamedTuple):
        smoothness: object
        cheap_scores: object

    assert Traits().with_those_in(Data(np.ones(3), np.ones(3))) == Traits()
    assert Traits().with_those_in(Data("small_jumps", True)) == Traits("small_jumps", True)


def test_a_model_takes_gmm_steps():
    one = Symmetric(Y).fit(steps=1)
    assert_allclose(one.tidy(), jm.gmm(two_moments, {"mean": 0.0}, Y, steps=1).tidy())
    assert abs(one.vector - Symmetric(Y).fit().vector) > 1e-3
    with pytest.raises(jm.InputError, match="max_steps"):
        Normal(Y).fit(steps=1)


def test_a_model_searches_from_starts_in_batches(fit):
    batched = Normal(Y).fit(starts=4, vectorize=True)
    assert_allclose(abs(batched.vector), fit.vector, rtol=1e-6)
    assert Normal(Y).bootstrap(batched, replicates=3).labels == fit.labels


def test_a_bootstrap_refuses_inputs_before_any_refit(fit):
    calls = []

    class Second(Normal):
        @with_fit_options("device")
        def fit(self, start=None, *, inputs=None, **options):
            calls.append(inputs)
            return jm.mle(normal, self.problem().start, self.data, inputs=inputs, **options)

    model = Second(Y)
    second = model.fit(inputs=fit)
    with pytest.raises(jm.InputError, match=r"jm\.bootstrap, with a function that runs every step"):
        model.bootstrap(second)
    assert len(calls) == 1


def test_a_bootstrap_takes_a_model_that_chains_its_own_steps(fit):
    class Chained(Normal):
        @with_fit_options("device")
        def fit(self, start=None, **options):
            first = jm.mle(normal, self.problem().start, self.data, **options)
            return jm.mle(normal, self.problem().start, self.data, inputs=first, **options)

    assert Chained(Y).bootstrap(Chained(Y).fit(), replicates=3).labels == fit.labels


def test_data_with_small_operations_fit_alike_alone_and_under_jit():
    @jax.tree_util.register_dataclass
    @dataclass
    class Data:
        y: object
        small_operations = True

    problem, data = jm.Likelihood(lambda mean, data: -((data.y - mean) ** 2) / 2, 0.0), Data(np.arange(5.0))
    assert Traits().with_those_in(data).small_operations
    assert jm.mle(problem, 0.0, data).params == pytest.approx(2)
    assert jax.jit(lambda data: jm.estimate(problem, data).params)(data) == pytest.approx(2)
